# @package _global_
# Complex matrices that are by turns ill-conditioned and correlated.
defaults:
  - override /model: sbl_em

experiment: sbl_em
task:
  kind: sparse
  snr_db: 30
  rows: 80
  columns: 160
  density: 0.1
  is_complex: true
  matrix: hard
  condition: 100
  correlation: 0.7
  frames_per_matrix: 1
  noise_known: true
unfold: {hidden: 16, layers: 7}
trainer:
  steps: 500
  batch_size: 8
  network_learning_rate: 0.01
  half_life: 120
  layer_decay: 0.8
  repeats: 4
  vary:
    snr_db: [10, 20, 30, 30, 40, 50]
    rows: [60, 80, 80, 120]
    matrix: [hard, hard, hard, gaussian]
  validate_every: 250
  validation_frames: 32
  tuning_steps: 40
  rival:
    shape: [1e-6, 0.5, 1.0, 2.0]
    prune: [0, 0.003, 0.01]
    step_size: [1.0, 1.5]
sweep:
  snr_db: [10, 20, 30, 40, 50]
  matrix: [gaussian, correlated, ill_conditioned]
  rows: [60, 80, 120]
trials: 100
