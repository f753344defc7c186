# @package _global_
# MPA with a learned likelihood, behind an amplifier that saturates at twice the mean received power.
# The rival is tuned for this hardware at 20 dB, by benchmarks/scma_rivals.py. Tune it again if you change either.
defaults:
  - override /model: likelihood

experiment: likelihood
task: {kind: scma, snr_db: 20, fading: rayleigh, blocks: 1024, saturation: 3}
trainer:
  steps: 400
  batch_size: 1
  learning_rate: 0.005
  network_learning_rate: 0.02
  half_life: 100
  layer_decay: 0
  vary: {snr_db: [12, 16, 20, 20, 24]}
  validate_every: 400
  validation_frames: 16
  tuning_steps: 0
methods:
  learned: {checkpoint: likelihood}
  tuned MPA:
    type: ScmaMpa
    iterations: 15
    message_weight: 0.667
    likelihood: {type: ClippedLikelihood, noise_scale: 1.0, extra_var: 0.0288, gain: 0.85, clip: 5.71}
  MPA: {type: ScmaMpa}
sweep:
  snr_db: [12, 16, 20, 24]
trials: 100
stop_errors: 3000
