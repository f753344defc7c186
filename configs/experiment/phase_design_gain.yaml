# @package _global_
# What learned phases gain in long blocks, and how much of it survives coarse elements and an estimated H.
experiment: phase_design_gain
task: {kind: multi_user, snr_db: 10}
scenario: {file: wide, slots: 64, phase_design: learned}
methods:
  learned: {checkpoint: phase_design}
  random: {receiver: refined, acquire: &told {use_region: true, outside_penalty: 15}, changes: {phase_design: random}}
  beams: {receiver: refined, acquire: *told, changes: {phase_design: beams}}
  untrained: {receiver: refined, acquire: *told, design: {type: PhaseNetwork}}
  learned, 2 bits: {checkpoint: phase_design, changes: {phase_bits: 2}}
  learned, estimated H: {checkpoint: phase_design, changes: {channel: estimated}}
  random, estimated H: {receiver: refined, acquire: *told, changes: {phase_design: random, channel: estimated}}
sweep:
  slots: [64, 256]
plots: [rmse_m, median_error_m]
trials: 300
