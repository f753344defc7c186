# @package _global_
# Four ways for six users to share the bands, from where noise limits them to where they limit each other.
# All are received by Algorithm 3 with each link factorised alone.
experiment: interference
task: {kind: multi_user, snr_db: 10}
methods:
  SCMA, 4 bands: {receiver: paper, acquire: &links {factorisation: links}}
  OFDMA, 6 bands: {receiver: paper, acquire: *links, changes: {codebook: ofdma_6x6}}
  two on each of 3 bands:
    {receiver: paper, acquire: *links, detect: {type: SingleUserDetect}, changes: {codebook: shared_6x3}}
  all on each of 4 bands:
    {receiver: paper, acquire: *links, detect: {type: SingleUserDetect}, changes: {codebook: shared_6x4}}
sweep:
  snr_db: [-50, -45, -40, -30, -20, 10]
plots: [spectral_efficiency, delivered, median_error_m]
trials: 20
