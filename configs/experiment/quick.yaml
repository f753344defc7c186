# @package _global_
# A small system on which Algorithm 3 unfolds in about a minute.
defaults:
  - override /model: multi_user

experiment: quick
task: {kind: multi_user, snr_db: 10}
scenario: {ris_shape: [6, 6], slots: 64}
unfold: {layers: 3, then: classical}
trainer:
  repeats: 0
  steps: 100
  batch_size: 4
  learning_rate: 0.04
  half_life: 50
  layer_decay: 0
  validation_frames: 20
  tuning_steps: 20
methods: {paper: {receiver: paper}}
sweep:
  snr_db: [0, 10, 20]
trials: 40
