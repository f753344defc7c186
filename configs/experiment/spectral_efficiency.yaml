# @package _global_
# What sensing costs under each way of sending pilots. pilot_budget chose the counts of those that sense.
experiment: spectral_efficiency
task: {kind: fixed_site, snr_db: 20}
methods:
  superimposed: {receiver: paper}
  superimposed, unfolded: {checkpoint: fixed_site, layers: 8}
  superimposed, refined: {receiver: refined}
  superimposed, one RIS: {receiver: paper, changes: {ris_positions: [[-30, 28, 21]]}}
  pilots, sensing: {type: FixedSitePilotsOnly, sensor: {receiver: paper}, changes: {pilot_slots: 64}}
  semi-blind, sensing: {receiver: paper, changes: {pilot_slots: 16}}
  pilots, no sensing: {type: StaticLink, iterations: 1, changes: {hold_phases: true, pilot_slots: 16}}
  semi-blind, no sensing: {type: StaticLink, iterations: 10, changes: {hold_phases: true, pilot_slots: 1}}
sweep:
  snr_db: [-20, -10, 0, 10, 20, 30]
plots: [spectral_efficiency, strict_spectral_efficiency, median_nmse_db]
trials: 40
