# @package _global_
# From `paper` to `refined`, one stage at a time.
experiment: ablation_fixed_site
task: {kind: fixed_site, snr_db: 20}
methods:
  paper: {receiver: paper}
  with soft detect: {receiver: paper, detect: {type: SoftDetect}}
  with joint refine: {receiver: paper, iterations: 30, detect: {type: SoftDetect}, refine: {type: JointRefine}}
  with greedy acquire (refined): {receiver: refined}
sweep:
  scenario: [paper, wide]
plots: [median_nmse_db, nmse_db, iterations]
trials: 12
