# @package _global_
# The experiment `codebook` in Rayleigh fading.
defaults:
  - codebook

experiment: codebook_rayleigh
task: {snr_db: 16, fading: rayleigh}
trainer:
  vary: {snr_db: [16]}
methods:
  learned: {checkpoint: codebook_rayleigh}
  union bound: {changes: {codebook: union_bound_6x4_rayleigh}}
sweep:
  snr_db: [8, 12, 16, 20]
trials: 100
