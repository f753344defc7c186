# @package _global_
# What `make run` does: it trains Algorithm 3 in 3 layers, on blocks that are too short for the paper's own receiver.
defaults:
  - override /model: multi_user

experiment: tour
task: {kind: multi_user, snr_db: 10}
scenario: {slots: 96}
model: {iterations: 3}
# The tuner starts from the model's own solver. The paper's takes ten times as long, and is run once, as a method.
baseline: null
unfold: {hidden: 8}
trainer:
  steps: 240
  batch_size: 2
  learning_rate: 0.06
  network_learning_rate: 0.01
  half_life: 100
  layer_decay: 0.4
  validate_every: 80
  validation_frames: 8
  tuning_steps: 40
  rival:
    acquire/iterations: [30, 15, 6]
    acquire/oversampling: [3.0, 2.0, 1.3333333333333333]
  rival_metric: lost
  rival_frames: 16
rivals: [untrained, "classical, tuned and converged"]
methods:
  paper: {receiver: paper}
  refined: {receiver: refined}
plots: [median_error_m, rmse_m, lost]
finding: true
trials: 32
