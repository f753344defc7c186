# @package _global_
# How often users are lost against block length, and the error in the one statistic that the bound limits.
experiment: multi_user_threshold
task: {kind: multi_user, snr_db: 15}
methods:
  paper: {receiver: paper}
  refined: {receiver: refined}
sweep:
  slots: [12, 32, 128, 160, 192, 256]
plots: [rmse_m, lost, median_error_m]
trials: 100
