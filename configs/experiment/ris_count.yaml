# @package _global_
# Two, three and four RISs.
experiment: ris_count
task: {kind: multi_user, snr_db: 10}
methods:
  paper: {receiver: paper}
  unfolded: {checkpoint: multi_user, layers: 3}
  refined: {receiver: refined}
sweep:
  scenario: [paper, three_ris, four_ris]
plots: [median_error_m, mean_error_m]
trials: 40
