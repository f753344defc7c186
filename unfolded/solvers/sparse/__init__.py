"""Solvers of y = A x + w for a sparse x, and the operators that stand for A."""
