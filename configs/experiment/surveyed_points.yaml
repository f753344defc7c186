# @package _global_
# Each trial draws a site, calibrates it on a walk of 30 frames, and scores one later frame. It takes a few seconds.
experiment: surveyed_points
task: {kind: multi_user, snr_db: 10, new_sites: true, surveyed_points: 12}
scenario: {ris_position_error: 0.05, ris_angle_error_deg: 1}
methods:
  calibrated: {receiver: refined}
sweep:
  surveyed_points: [3, 4, 6, 12, 24]
plots: [rmse_m, error_over_bound, coverage]
trials: 20
