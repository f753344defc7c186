# @package _global_
# A learned prior for clustered channels. experiment=priors compares it with its tuned rivals.
defaults:
  - override /model: clustered_sbl

experiment: clustered_sbl
task: {kind: clustered, snr_db: 20, rows: 32}
trainer:
  steps: 3200
  batch_size: 16
  learning_rate: 0.01
  network_learning_rate: 0.005
  half_life: 900
  layer_decay: 0.2
  vary:
    channels: [mixed, mixed, mixed, clustered]
    snr_db: [5, 10, 15, 20, 20, 25, 30, 35]
    rows: [20, 24, 28, 32, 32, 40, 48]
  validate_every: 400
  validation_frames: 128
  tuning_steps: 0
trials: 500
