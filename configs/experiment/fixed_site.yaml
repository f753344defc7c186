# @package _global_
# Stage 1 at the paper's size.
defaults:
  - override /model: fixed_site

experiment: fixed_site
task: {kind: fixed_site, snr_db: 20}
unfold: {hidden: 8, layers: 8, then: classical}
trainer:
  steps: 160
  batch_size: 2
  learning_rate: 0.02
  half_life: 70
  layer_decay: 0.85
  detach_every: 3
  repeats: 0
  frozen: [acquire]
  network_learning_rate: 0.01
  vary: {snr_db: [0, 10, 20, 30]}
  validate_every: 80
  validation_frames: 16
  tuning_steps: 20
  rival_metric: nmse_db
  rival_frames: 64
methods: {paper: {receiver: paper}, refined: {receiver: refined}}
sweep:
  snr_db: [-20, 0, 20, 40]
  slots: [128, 256]
  scenario: [paper, wide]
trials: 40
