# @package _global_
# Blocks so short that classical receivers lose users.
defaults:
  - override /model: multi_user_short

experiment: multi_user_short
task: {kind: multi_user, snr_db: 15}
scenario: {file: wide, slots: 4}
unfold: {hidden: 8, layers: 10}
trainer:
  steps: 3600
  batch_size: 4
  learning_rate: 0.02
  network_learning_rate: 0.005
  half_life: 800
  layer_decay: 1
  detach_every: 2
  repeats: 4
  vary: {slots: [4, 4, 4, 4, 4, 5, 5, 5, 6, 6, 8, 16], snr_db: [5, 15, 15, 25]}
  validate_every: 900
  validation_frames: 100
  tuning_steps: 60
  rival:
    acquire/damping: [0.7, 0.97]
    acquire/cell_slots: [0, 8]
  rival_metric: lost
  rival_frames: 120
methods: {refined: {receiver: refined}}
sweep:
  slots: [4, 5, 6, 8, 12, 16, 64]
  snr_db: [-5, 15, 35]
  scenario: [paper, wide]
trials: 200
