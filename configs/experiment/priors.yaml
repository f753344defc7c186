# @package _global_
# A learned prior against its untrained structure and its tuned rivals, on three clusters of 2 degrees.
# The rivals are tuned for this task alone, by benchmarks/prior_rivals.py. Tune them again if you change it.
experiment: priors
task: {kind: clustered, clusters: 3, spread_deg: 2, snr_db: 20, rows: 32}
methods:
  clustered_sbl: {checkpoint: clustered_sbl}
  untrained: {type: SblEm, iterations: 10, tolerance: 0}
  SBL-EM, tuned: {type: SblEm, tolerance: 0, iterations: 36, step_size: 1.5, noise_scale: 1.4, shape: 0}
  neighbour average, tuned:
    {type: SblEm, tolerance: 0, iterations: 34, step_size: 1.5, shape: 0.4, update: {type: NeighbourAverage, weight: 0.25}}
trials: 1000
