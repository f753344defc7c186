# @package _global_
# Ray-traced channels, on which every link has reflections.
experiment: raytraced
task: {kind: multi_user, snr_db: 10}
scenario: {file: etoile}
methods:
  refined: {receiver: refined}
  refined, one path per link: {receiver: refined, reflections: null}
plots: [median_error_m, p90_error_m, coverage, reliable]
trials: 100
