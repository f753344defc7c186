# @package _global_
# The experiment `codebook` for 10 users on 5 bands, from a random start. The union bound is too large to sum here.
defaults:
  - codebook

experiment: codebook_10x5
task:
  snr_db: 14
  blocks: 512
  codebook:
    graph: [[0, 1], [0, 2], [0, 3], [0, 4], [1, 2], [1, 3], [1, 4], [2, 3], [2, 4], [3, 4]]
    codewords: 4
trainer:
  vary: {snr_db: [11, 12, 13], blocks: [192], hardest_of: [4]}
methods:
  learned: {checkpoint: codebook_10x5}
  random start: {type: ScmaMpa}
  union bound: null
  Huawei: null
sweep:
  snr_db: [8, 10, 12, 14]
trials: 100
