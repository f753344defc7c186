# @package _global_
# The paper's complexity analysis, measured. Its times mean something only on an idle machine, with workers=1.
experiment: complexity
task: {kind: multi_user, snr_db: 10}
methods:
  Algorithm 3: {receiver: paper}
  off-grid SBL: {receiver: paper, acquire: {type: SblSearch}}
  ML decoding: {receiver: paper, detect: {type: MlDetect}}
sweep:
  ris_shape: [[4, 4], [6, 6], [8, 8], [12, 12]]
plots: [seconds, median_error_m, ber]
trials: 5
