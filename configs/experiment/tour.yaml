# @package _global_
# What `make run` does, at the paper's size: a brief training of Algorithm 3, and then everything side by side.
defaults:
  - override /model: multi_user

experiment: tour
task: {kind: multi_user, snr_db: 10}
baseline: {acquire: {factorisation: links}}
unfold: {layers: 3, then: classical}
trainer:
  steps: 50
  batch_size: 2
  learning_rate: 0.06
  half_life: 25
  layer_decay: 0.4
  repeats: 0
  validation_frames: 4
  tuning_steps: 15
  rival_metric: rmse_m
  rival_frames: 12
methods:
  paper: {receiver: paper}
  refined: {receiver: refined}
  phase_design, own phases: {checkpoint: phase_design, changes: {phase_design: learned}}
plots: [median_error_m, rmse_m, lost]
trials: 20
