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
unfold: {hidden: 16}
trainer:
  steps: 400
  batch_size: 8
  network_learning_rate: 0.01
  half_life: 120
  layer_decay: 0.1
  vary: {snr_db: [20, 30, 40]}
  validate_every: 100
  validation_frames: 32
  tuning_steps: 60
sweep:
  snr_db: [10, 20, 30, 40, 50]
  matrix: [gaussian, correlated, ill_conditioned]
  rows: [60, 80, 120]
trials: 100
