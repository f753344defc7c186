# @package _global_
# The trade between locating and communicating, which the paper leaves to numerical search.
experiment: power_split
task: {kind: multi_user, snr_db: 10}
methods:
  paper: {receiver: paper}
  unfolded: {checkpoint: multi_user}
  refined: {receiver: refined}
sweep:
  data_power: [0.1, 0.3, 0.5, 0.7, 0.9, 0.97]
plots: [median_error_m, mean_error_m, spectral_efficiency]
trials: 100
