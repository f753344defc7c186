# @package _global_
# `refined` in short blocks, and its `reliable` flag where users get lost.
experiment: refined_short
task: {kind: multi_user, snr_db: 15}
scenario: {file: wide, slots: 12}
methods: {refined: {receiver: refined}}
sweep:
  slots: [5, 12]
plots: [median_error_m, lost, coverage, lost_if_reliable, reliable_if_good]
trials: 300
