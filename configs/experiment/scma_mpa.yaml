# @package _global_
# The 6 x 4 codebook over Rayleigh fading that the detector knows.
defaults:
  - override /model: scma_mpa

experiment: scma_mpa
task: {kind: scma, snr_db: 16, fading: rayleigh, blocks: 1024}
trainer:
  steps: 300
  learning_rate: 0.03
  batch_size: 4
  half_life: 80
  layer_decay: 0.7
  vary: {snr_db: [12, 14, 16, 18]}
  validate_every: 100
  validation_frames: 64
  tuning_steps: 60
  rival:
    iterations: [10, 4, 3, 2]
sweep:
  snr_db: [8, 12, 16, 17, 20]
trials: 400
