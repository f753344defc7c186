# @package _global_
# SCMA against orthogonal access, and against no interference suppression.
experiment: multiple_access
task: {kind: multi_user, snr_db: 10}
methods:
  SCMA, xi = 0.5: {receiver: paper}
  SCMA, xi = 0.2: {receiver: paper, changes: {data_power: 0.2}}
  SCMA, xi = 0.8: {receiver: paper, changes: {data_power: 0.8}}
  OFDMA, 6 bands: {receiver: paper, changes: {codebook: ofdma_6x6}}
  no suppression, 3 bands: {receiver: paper, detect: {type: SingleUserDetect}, changes: {codebook: shared_6x3}}
  SCMA, unfolded: {checkpoint: multi_user, layers: 3}
  SCMA, refined: {receiver: refined}
sweep:
  snr_db: [-25, -15, 0, 10, 20]
plots: [median_error_m, mean_error_m, spectral_efficiency, ber]
trials: 40
