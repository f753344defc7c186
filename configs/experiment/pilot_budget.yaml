# @package _global_
# How many time-multiplexed pilots the baselines need to sense. It runs on the validation split.
experiment: pilot_budget
task: {kind: fixed_site, snr_db: 20}
methods:
  pilots alone: {type: FixedSitePilotsOnly, sensor: {receiver: paper}}
  semi-blind: {receiver: paper}
sweep:
  pilot_slots: [8, 16, 32, 48, 64]
plots: [median_nmse_db, throughput]
split: validation
trials: 12
