# @package _global_
# Every RIS element has a fixed error, which is learned from frames of users at known positions.
defaults:
  - override /model: calibration

experiment: calibration
task: {kind: multi_user, snr_db: 10}
scenario: {phase_error_deg: 20, gain_error_db: 1}
trainer:
  steps: 450
  batch_size: 1
  network_learning_rate: 0.04
  half_life: 40
  layer_decay: 0
  detach_every: 1
  frozen: [detect, acquire, refine]
  validate_every: 150
  validation_frames: 8
  tuning_steps: 0
methods:
  classical, no calibration: {receiver: refined}
  learned calibration: {checkpoint: calibration}
  oracle calibration: {receiver: refined, changes: {oracle_calibration: true}}
sweep:
  snr_db: [-10, 10, 30]
plots: [median_error_m, mean_error_m, coverage]
trials: 100
