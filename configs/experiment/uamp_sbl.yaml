# @package _global_
# The standard sparse-recovery benchmark, with a new matrix for every batch.
defaults:
  - override /model: uamp_sbl

experiment: uamp_sbl
task: {kind: sparse, snr_db: 40, rows: 250, columns: 500, density: 0.1, frames_per_matrix: 16}
unfold: {hidden: 16, layers: 9}
trainer:
  steps: 2000
  batch_size: 16
  learning_rate: 0.01
  network_learning_rate: 0.006
  half_life: 500
  layer_decay: 0.8
  repeats: 7
  vary:
    snr_db: [10, 20, 30, 40, 40, 40, 50, 60]
    density: [0.05, 0.1, 0.1, 0.1, 0.15, 0.2]
    rows: [175, 250, 250, 250, 400]
    matrix: [gaussian, gaussian, gaussian, gaussian, gaussian, correlated, ill_conditioned]
  validate_every: 500
  validation_frames: 128
  tuning_steps: 100
  rival:
    shape_scale: [0.5, 0.75, 1.0, 1.25]
    threshold: [0.8, 1.25, 1.0]
    variance_weight: [0.5, 0.75, 1.0]
sweep:
  snr_db: [10, 20, 30, 40, 50, 60]
  density: [0.05, 0.1, 0.15, 0.2]
  rows: [175, 250, 400]
  matrix: [gaussian, correlated, ill_conditioned]
trials: 256
