# @package _global_
# Stage 2 at the paper's size, and in blocks too short for the paper's own receiver.
defaults:
  - override /model: multi_user

experiment: multi_user
task: {kind: multi_user, snr_db: 10}
unfold: {hidden: 8, layers: 3, then: classical}
trainer:
  steps: 1000
  batch_size: 2
  learning_rate: 0.05
  network_learning_rate: 0.01
  half_life: 240
  layer_decay: 0.4
  repeats: 0
  vary: {snr_db: [-20, 0, 10, 10, 20], slots: [64, 64, 96, 96, 128, 256]}
  validate_every: 500
  validation_frames: 8
  tuning_steps: 80
  rival:
    acquire/iterations: [30, 15, 6]
    acquire/oversampling: [3.0, 2.0, 1.3333333333333333]
  # At 256 slots every setting ends level, and the default would stay.
  rival_at: {slots: 64}
  rival_frames: 32
methods: {paper: {receiver: paper}, refined: {receiver: refined}}
sweep:
  snr_db: [-20, -10, 10, 30]
  slots: [64, 96, 128, 256]
  scenario: [paper, wide]
trials: 40
