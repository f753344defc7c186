# @package _global_
# Stage 2 at the paper's size.
defaults:
  - override /model: multi_user

experiment: multi_user
task: {kind: multi_user, snr_db: 10}
unfold: {layers: 3, then: classical}
trainer:
  steps: 500
  batch_size: 2
  learning_rate: 0.025
  half_life: 120
  layer_decay: 0.4
  repeats: 0
  vary: {snr_db: [0, 10, 20]}
  validate_every: 100
  validation_frames: 12
  tuning_steps: 40
  rival:
    acquire/iterations: [25, 12, 6]
  rival_metric: rmse_m
methods: {paper: {receiver: paper}, refined: {receiver: refined}}
sweep:
  snr_db: [-20, -10, 10, 30]
  slots: [128, 256]
  scenario: [paper, wide]
trials: 40
