# @package _global_
# A codebook for 6 users on 4 bands in AWGN, learned through four layers of MPA. It starts from task.codebook.
defaults:
  - override /model: codebook

experiment: codebook
task: {kind: scma, snr_db: 10, fading: none, blocks: 2048}
trainer:
  steps: 800
  batch_size: 1
  learning_rate: 0.003
  network_learning_rate: 0.03
  half_life: 220
  layer_decay: 0
  # Errors are rare, so training is a little below the SNR of use, and on the hardest 256 of 4096 blocks.
  vary: {snr_db: [9], blocks: [256], hardest_of: [16]}
  validate_every: 800
  validation_frames: 16
  tuning_steps: 0
methods:
  learned: {checkpoint: codebook}
  union bound: {type: ScmaMpa, changes: {codebook: union_bound_6x4}}
  Huawei: {type: ScmaMpa, changes: {codebook: huawei_6x4}}
sweep:
  snr_db: [4, 6, 8, 10]
trials: 400
stop_errors: 2000
