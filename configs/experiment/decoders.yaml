# @package _global_
# The four SCMA decoders, on Huawei's codebook in Rayleigh fading with one antenna.
# They are tuned at task.snr_db, by benchmarks/scma_rivals.py. Tune them again if you change the task.
experiment: decoders
task: {kind: scma, snr_db: 14, fading: rayleigh, blocks: 512}
methods:
  ML: {type: ScmaMl}
  MPA: {type: ScmaMpa, iterations: 15}
  max-log MPA: {type: ScmaMpa, max_log: true, iterations: 10}
  EPA: {type: ScmaEpa, iterations: 230, damping: 0.75, noise_scale: 2.4}
sweep:
  snr_db: [2, 6, 10, 14, 18]
trials: 60
stop_errors: 3000
