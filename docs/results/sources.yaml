# The command behind each file of rows, and the figures that docs/generate.py draws from it: [experiment, metric, axis].
files:
  results.csv:
    command: unfolded-evaluate experiment=all batch_size=4 processes=2
    figures:
      fixed_site_algorithms_ber: [fixed_site_algorithms, ber, snr_db]
      fixed_site_algorithms_median_nmse_db: [fixed_site_algorithms, median_nmse_db, snr_db]
      fixed_site_algorithms_nmse_db: [fixed_site_algorithms, nmse_db, snr_db]
      fixed_site_algorithms_angle_nmse_db: [fixed_site_algorithms, angle_nmse_db, snr_db]
      spectral_efficiency_spectral_efficiency: [spectral_efficiency, spectral_efficiency, snr_db]
      spectral_efficiency_median_nmse_db: [spectral_efficiency, median_nmse_db, snr_db]
      fixed_site_length_median_nmse_db: [fixed_site_length, median_nmse_db, slots]
      fixed_site_length_throughput: [fixed_site_length, throughput, slots]
      fixed_site_threshold_failure_rate: [fixed_site_threshold, failure_rate, slots]
      multiple_access_median_error_m: [multiple_access, median_error_m, snr_db]
      multiple_access_lost: [multiple_access, lost, snr_db]
      multiple_access_spectral_efficiency: [multiple_access, spectral_efficiency, snr_db]
      multiple_access_ber: [multiple_access, ber, snr_db]
      interference_spectral_efficiency: [interference, spectral_efficiency, snr_db]
      interference_delivered: [interference, delivered, snr_db]
      multi_user_length_median_error_m: [multi_user_length, median_error_m, slots]
      multi_user_length_lost: [multi_user_length, lost, slots]
      multi_user_threshold_median_error_m: [multi_user_threshold, median_error_m, slots]
      multi_user_threshold_lost: [multi_user_threshold, lost, slots]
      complexity_seconds: [complexity, seconds, ris_shape]
      power_split_median_error_m: [power_split, median_error_m, data_power]
      power_split_delivered: [power_split, delivered, data_power]
      ris_count_median_error_m: [ris_count, median_error_m, scenario]
      end_to_end_median_error_m: [end_to_end, median_error_m, site_snr_db]
      end_to_end_lost: [end_to_end, lost, site_snr_db]
  uamp_sbl.csv:
    command: unfolded-evaluate checkpoint=uamp_sbl sweep=null
    figures:
      uamp_sbl_against_layer: [uamp_sbl, nmse_db, layer]
  priors.csv:
    command: unfolded-evaluate experiment=priors
    figures:
      priors_nmse_db: [priors, nmse_db, ""]
  arrivals.csv:
    command: python examples/arrivals.py
    figures:
      arrivals: [evaluation, median_error, snapshots]
  black_box.csv:
    command: python examples/black_box.py
    figures:
      black_box: [evaluation, median_error_m, snr_db]
  own_matrix.csv:
    command: the notebook examples/own_matrix.ipynb
    figures:
      own_matrix: [evaluation, nmse_db, layer]
  ofdm.csv:
    command: python examples/ofdm.py
    figures:
      ofdm: [evaluation, median_error_m, scenario]
  neural_stage.csv:
    command: python examples/neural_stage.py, then the command in examples.md
    figures:
      neural_stage: [neural_stage, median_error_m, layer]
  refined_multi_user.csv:
    command: unfolded-evaluate experiment=refined_multi_user
  real_sites.csv:
    command: unfolded-evaluate experiment=real_sites 'sweep.direct_path_db=[-10,10,30,55]'
    figures:
      real_sites_direct_path: [real_sites, median_error_m, direct_path_db]
  phase_design.csv:
    command: unfolded-evaluate experiment=phase_design 'sweep.slots=[4,6,16,64]' trials=60
    figures:
      phase_design_median_error_m_against_slots: [phase_design, median_error_m, slots]
      phase_design_lost_against_slots: [phase_design, lost, slots]
  fixed_site.txt:
    command: python -m benchmarks.learning fixed_site
  fixed_site_short.csv:
    command: the training in learning.md, then unfolded-evaluate checkpoint=DIR sweep=null trials=40 by_layer=false '+methods.refined={receiver:refined}' '+methods.shipped={checkpoint:fixed_site}'
  multi_user.txt:
    command: python -m benchmarks.learning multi_user-64 multi_user-96 multi_user-256
  phase_design_gain.csv:
    command: unfolded-evaluate experiment=phase_design_gain
  calibration.txt:
    command: python -m benchmarks.calibration 20 everything
  tracking.txt:
    command: python -m benchmarks.tracking 30 8-tracker 8-alone
  short_blocks.txt:
    command: python -m benchmarks.learning 4-slots
  decoders.csv:
    command: unfolded-evaluate experiment=decoders
    figures:
      decoders: [decoders, ber, snr_db]
  decoders_4_antennas.csv:
    command: unfolded-evaluate experiment=decoders_4_antennas
    figures:
      decoders_4_antennas: [decoders_4_antennas, ber, snr_db]
  codebook.csv:
    command: unfolded-evaluate experiment=codebook '+methods.CS7={type:ScmaMpa,changes:{codebook:CS7.cb}}' '+methods.CS6={type:ScmaMpa,changes:{codebook:CS6.cb}}'
    figures:
      codebook: [codebook, ber, snr_db]
  codebook_rayleigh.csv:
    command: unfolded-evaluate experiment=codebook_rayleigh '+methods.CS2={type:ScmaMpa,changes:{codebook:CS2.cb}}' '+methods.CS5={type:ScmaMpa,changes:{codebook:CS5.cb}}' '+methods.NearOPT={type:ScmaMpa,changes:{codebook:NearOPT_upLink.mat}}'
    figures:
      codebook_rayleigh: [codebook_rayleigh, ber, snr_db]
  codebook_10x5.csv:
    command: unfolded-evaluate experiment=codebook_10x5 '+methods.HUAWEI={type:ScmaMpa,changes:{codebook:HUAWEI_M4F5x10.mat}}'
  likelihood.csv:
    command: unfolded-evaluate experiment=likelihood
    figures:
      likelihood: [likelihood, ber, snr_db]
  likelihood_adc.csv:
    command: unfolded-evaluate experiment=likelihood_adc
    figures:
      likelihood_adc: [likelihood_adc, ber, snr_db]
  likelihood_impulses.csv:
    command: unfolded-evaluate experiment=likelihood_impulses
    figures:
      likelihood_impulses: [likelihood_impulses, ber, snr_db]
  codebook_seeds.csv:
    command: unfolded-train experiment=codebook seed=N output_dir=seed_N for N = 1, 2, 3, then unfolded-evaluate experiment=codebook sweep=null trials=200 methods.Huawei=null with '+methods.seed_N={checkpoint:seed_N}' for each
  likelihood_perfect.csv:
    command: unfolded-train experiment=likelihood task.saturation=null output_dir=perfect, then unfolded-evaluate experiment=likelihood task.saturation=null 'sweep.snr_db=[12,20]' methods.learned.checkpoint=perfect '+methods.amplifier={checkpoint:likelihood}'
  scma_rivals.txt:
    command: python -m benchmarks.scma_rivals
  atom_cap.csv:
    command: unfolded-evaluate experiment=atom_cap
  atom_cap_fixed_site.csv:
    command: unfolded-evaluate experiment=atom_cap_fixed_site
  short_blocks_on_sites.txt:
    command: python -m benchmarks.learning all-effects reflections disturbances beams activity prior
  pilots.txt:
    command: python -m benchmarks.pilots DIR, and again with task.ris=1 and with task.channels=FILE for the factory's paths
  measured_router.txt:
    command: python -m benchmarks.measured router array_factor_planar.csv DIR, and again with the seed 1
  measured_flat.txt:
    command: python -m benchmarks.measured flat FILE DIR 1
  sparse_rivals.csv:
    command: unfolded-evaluate experiment=sparse_rivals workers=1, and the same with sparse_rivals_ill
    figures:
      sparse_rivals_layer: [sparse_rivals, nmse_db, layer]
      sparse_rivals_seconds: [sparse_rivals, nmse_db, seconds]
      sparse_rivals_ill_layer: [sparse_rivals_ill, nmse_db, layer]
      sparse_rivals_ill_seconds: [sparse_rivals_ill, nmse_db, seconds]
  lista.csv:
    command: python -m benchmarks.lista FILE OUTPUT_DIR
    figures:
      lista_layer: [lista, nmse_db, layer]
      lista_ill_layer: [lista_ill, nmse_db, layer]
  lista_iterations.txt:
    command: python -m benchmarks.lista FILE
  sparse_speed.txt:
    command: python -m benchmarks omp lasso operators
pictures:
  pilots: python examples/pilots.py
  measured_prior: the example of measurements.md
  tracks: the first example of tracking.md
  calibration_elements: the first example of calibration.md
  own_site: python examples/own_site.py
  placement: unfolded-evaluate walls=street objective=mean
  bound_map: unfolded-evaluate experiment=refined_multi_user
  phase_design_illumination: unfolded-evaluate experiment=phase_design 'sweep.slots=[4,6,16,64]' trials=60
