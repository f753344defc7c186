# @package _global_
# The setting of Keykhosravi et al. at five distances r. A frame takes about 15 s.
# docs/results/sites.md has their bounds.
experiment: yardstick
# 20 dBm over 3000 subcarriers, against -174 dBm/Hz and a noise figure of 8 dB, with two bits a symbol.
task: {kind: multi_user, snr_db: 97.43}
scenario: {file: yardstick, name: r = 10.27 m}
methods:
  refined: {receiver: refined}
sweep:
  # The direct path's level is what free space gives.
  scenario:
    - {name: r = 1 m, user_region: [[-0.707, -0.707], [0.707, 0.707], [-10, -10]], direct_path_db: 41.1}
    - {name: r = 3.41 m, user_region: [[-2.411, -2.411], [2.411, 2.411], [-10, -10]], direct_path_db: 41.2}
    - {name: r = 10.27 m}
    - {name: r = 21.43 m, user_region: [[-15.153, -15.153], [15.153, 15.153], [-10, -10]], direct_path_db: 42.5}
    - {name: r = 35 m, user_region: [[-24.749, -24.749], [24.749, 24.749], [-10, -10]], direct_path_db: 42.7}
plots: [rmse_m, error_over_bound]
trials: 20
