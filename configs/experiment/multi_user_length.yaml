# @package _global_
# How many slots it takes to locate the users.
experiment: multi_user_length
task: {kind: multi_user, snr_db: 15}
methods:
  superimposed: {receiver: paper}
  pure pilots: {receiver: paper, changes: {data_power: 0}}
  time-multiplexed pilots: {type: MultiUserPilotsOnly, sensor: {receiver: paper}, changes: {pilot_share: 0.5}}
  semi-passive RIS: {receiver: refined, iterations: 8, changes: {active_shape: [4, 4], data_power: 0}}
  semi-passive RIS, equal received SNR:
    {receiver: refined, iterations: 8, changes: {active_shape: [4, 4], data_power: 0, snr_db: 39.5}}
  unfolded paper: {checkpoint: multi_user, layers: 3}
  refined: {receiver: refined}
  unfolded refined: {checkpoint: multi_user_short}
sweep:
  slots: [4, 8, 16, 32, 64, 96, 128, 160, 192, 256]
plots: [median_error_m, mean_error_m, lost]
trials: 40
