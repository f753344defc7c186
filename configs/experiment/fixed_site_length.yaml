# @package _global_
# How long stage 1 must be, and how much data it carries meanwhile.
experiment: fixed_site_length
task: {kind: fixed_site, snr_db: 30}
methods:
  xi = 0.5: {receiver: paper}
  xi = 0.2: {receiver: paper, changes: {data_power: 0.2}}
  xi = 0.8: {receiver: paper, changes: {data_power: 0.8}}
  pilots, sensing: {type: FixedSitePilotsOnly, sensor: {receiver: paper}, changes: {pilot_slots: 64}}
  semi-blind, sensing: {receiver: paper, changes: {pilot_slots: 16}}
  unfolded: {checkpoint: fixed_site, layers: 8}
  refined: {receiver: refined}
sweep:
  slots: [32, 48, 64, 96, 112, 128, 160, 192, 256]
plots: [median_nmse_db, nmse_db, throughput]
trials: 40
