# @package _global_
# The problem of the LISTA papers: every sparse solver, tuned, against layers and against time.
experiment: sparse_rivals
task: {kind: sparse, snr_db: 40, rows: 250, columns: 500, density: 0.1, frames_per_matrix: 64}
methods:
  UAMP-SBL, unfolded: {checkpoint: uamp_sbl}
standard_rivals: [UAMP-SBL, SBL-EM, VAMP, BG-AMP, AMP, OMP, FISTA]
by_layer: true
batch_size: 64
trials: 256
