# @package _global_
# What a real site adds to the paper's model, one effect at a time. Neither receiver is told of any but the geometry.
experiment: real_sites
task: {kind: multi_user, snr_db: 10}
methods: {paper: {receiver: paper}, refined: {receiver: refined}}
sweep:
  scenario: [paper, two_walls, room]
  ris_spacing: [0.25, 0.5, 0.8]
  direct_path_db: [-10, 10, 30, 55]
  frequency_offset: [0, 0.05, 0.5]
  phase_design: [random, dft, steered]
  phase_bits: [1]
  clip_level: [1.5, 3]
  iq_image_db: [-30, -20]
  phase_noise_deg: [1, 5]
  interferer_db: [-10, 0]
plots: [median_error_m, error_over_bound, misfit_db, overconfident]
trials: 20
