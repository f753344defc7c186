# @package _global_
# Five designs of the RISs' phases. All but `learned` are received by `refined`, which is told the users' region too.
defaults:
  - override /model: phase_design

experiment: phase_design
task: {kind: multi_user, snr_db: 10}
scenario: {file: wide, slots: 64, phase_design: learned}
unfold: {layers: 10}
trainer:
  steps: 700
  batch_size: 4
  learning_rate: 0.02
  network_learning_rate: 0.01
  half_life: 160
  layer_decay: 1
  detach_every: 2
  repeats: 3
  frozen: [reflections]
  vary:
    slots: [4, 4, 4, 4, 5, 5, 5, 6, 6, 8, 12, 24]
    snr_db: [5, 15, 15, 25]
  validate_every: 350
  validation_frames: 8
  tuning_steps: 0
methods:
  learned: {checkpoint: phase_design}
  random: {receiver: refined, acquire: &told {use_region: true, outside_penalty: 15}, changes: {phase_design: random}}
  dft: {receiver: refined, acquire: *told, changes: {phase_design: dft}}
  beams: {receiver: refined, acquire: *told, changes: {phase_design: beams}}
  optimised: {receiver: refined, acquire: *told, changes: {phase_design: optimised}}
sweep:
  snr_db: [-25, -20, -10, 10]
  slots: [4, 6, 16, 64, 256]
plots: [median_error_m, lost, rmse_m, ber, delivered]
trials: 100
