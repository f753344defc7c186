# @package _global_
# The experiment `decoders` with four antennas. Eb/N0 is that of one antenna.
defaults:
  - decoders

experiment: decoders_4_antennas
task: {snr_db: 1, diversity: 4}
methods:
  MPA: {iterations: 10}
  EPA: {iterations: 13, damping: 0.5, noise_scale: 1.4, interference_scale: 1.4}
sweep:
  snr_db: [-5, -3, -1, 1, 3]
