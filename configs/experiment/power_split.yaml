# @package _global_
# The trade between locating and communicating, which the paper leaves to numerical search.
experiment: power_split
task: {kind: multi_user, snr_db: 10}
methods:
  paper: {receiver: paper}
  unfolded: {checkpoint: multi_user, layers: 3}
  refined: {receiver: refined}
  refined, at -25 dB: {receiver: refined, changes: {snr_db: -25}}
sweep:
  data_power: [0.1, 0.3, 0.5, 0.7, 0.9, 0.97]
plots: [median_error_m, rmse_m, delivered]
trials: 40
