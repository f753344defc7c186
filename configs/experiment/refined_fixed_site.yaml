# @package _global_
# `refined` against the bound on H, and with ever less power on pilots.
experiment: refined_fixed_site
task: {kind: fixed_site, snr_db: 20}
methods: {refined: {receiver: refined}}
sweep:
  snr_db: [-10, 0, 10, 20, 30]
  data_power: [0.9, 0.99, 0.997, 0.999]
plots: [nmse_db, angle_nmse_db, spectral_efficiency]
trials: 300
