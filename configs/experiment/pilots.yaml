# @package _global_
# Twelve pilots for one site, learned together with their channel estimator. task.channels=FILE takes your own channels.
experiment: pilots
task: {kind: pilots}
model:
  type: ChannelEstimator
  iterations: 8
  tolerance: 0
  learn: [variances]
  update: {type: ConvolutionalUpdate, channels: 12, depth: 3}
  design: {type: PilotDesign}
trainer:
  steps: 700
  batch_size: 32
  learning_rate: 0.03
  network_learning_rate: 0.004
  design_learning_rate: 0.08
  half_life: 220
  layer_decay: 0
  validate_every: 350
  validation_frames: 256
  tuning_steps: 0
methods:
  SBL-EM, random pilots: {type: ChannelEstimator}
trials: 2400
