# @package _global_
# `refined` against the position bound.
experiment: refined_multi_user
task: {kind: multi_user, snr_db: 10}
methods: {refined: {receiver: refined}}
sweep:
  snr_db: [-10, 0, 10, 20, 30]
plots: [mean_error_m, error_over_bound, coverage, reliable]
trials: 300
