"""Solvers of y = A x + w for a sparse x, and the operators that stand for A."""

# Configs and checkpoints name these classes, and nothing is imported on a file's word.
from unfolded.solvers.sparse import amp, fista, omp, sbl_em, structured, uamp_sbl, vamp  # noqa: F401
