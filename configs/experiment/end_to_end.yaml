# @package _global_
# Stage 2 on the H that stage 1 has estimated, against stage 1's SNR.
experiment: end_to_end
task: {kind: multi_user, snr_db: 10}
methods:
  paper, known H: {receiver: paper}
  paper, H from paper: {receiver: paper, changes: {channel: estimated, site_receiver: paper}}
  unfolded, H from paper: {checkpoint: multi_user, layers: 3, changes: {channel: estimated, site_receiver: paper}}
  refined, known H: {receiver: refined}
  refined, H from refined: {receiver: refined, changes: {channel: estimated, site_receiver: refined}}
sweep:
  site_snr_db: [-10, 5, 20]
plots: [median_error_m, mean_error_m, coverage]
trials: 40
