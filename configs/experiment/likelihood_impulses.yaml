# @package _global_
# The experiment `likelihood`, with impulses in 3% of the samples in place of the amplifier.
defaults:
  - likelihood

experiment: likelihood_impulses
task: {saturation: null, impulse_rate: 0.03, impulse_db: 20}
methods:
  learned: {checkpoint: likelihood_impulses}
  tuned MPA:
    message_weight: 1.0
    likelihood: {noise_scale: 1.43, extra_var: 0, gain: 1.0, clip: 8.0}
