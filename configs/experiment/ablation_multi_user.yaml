# @package _global_
# From `paper` to `refined`, one stage at a time.
experiment: ablation_multi_user
task: {kind: multi_user, snr_db: 10}
scenario: {file: wide}
methods:
  paper: {receiver: paper}
  with weighted locate: {receiver: paper, locate: {type: WeightedLocate}}
  with Gauss-Newton refine: {receiver: paper, locate: {type: WeightedLocate}, refine: {type: GaussNewtonRefine}}
  with soft detect: {receiver: refined, acquire: {type: UampSearch}, reflections: null}
  with posterior acquire: {receiver: refined, acquire: {use_agreement: false}}
  with agreement (refined): {receiver: refined}
  with the region: {receiver: refined, acquire: {use_region: true}}
sweep:
  slots: [6, 32, 256]
plots: [median_error_m, error_over_bound, lost, iterations]
trials: 12
