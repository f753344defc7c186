# @package _global_
# A channel estimator, learned from the A and y of input=FILE. Its prior starts from their covariance.
experiment: measurements
task: {kind: measurements}
model:
  type: ChannelEstimator
  iterations: 6
  tolerance: 0
  update: {type: MacKayUpdate, exponent: 0.6, memory: 0.8}
trainer:
  steps: 800
  batch_size: 128
  learning_rate: 0.03
  network_learning_rate: 0.03
  half_life: 250
  layer_decay: 0.5
  validate_every: 50
  patience: 100
  validation_frames: 2048
  tuning_steps: 0
methods:
  SBL-EM, sparse in the entries: {type: SblEm, iterations: 50}
