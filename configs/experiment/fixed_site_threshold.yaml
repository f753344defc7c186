# @package _global_
# How often Algorithm 1 fails at the block lengths that the paper names as thresholds.
experiment: fixed_site_threshold
task: {kind: fixed_site, snr_db: 30}
methods:
  xi = 0.5: {receiver: paper}
  xi = 0.2: {receiver: paper, changes: {data_power: 0.2}}
  xi = 0.8: {receiver: paper, changes: {data_power: 0.8}}
  refined, xi = 0.5: {receiver: refined}
sweep:
  slots: [64, 112, 160, 192]
plots: [failure_rate]
trials: 100
