# @package _global_
# As the experiment priors, on more and wider clusters.
# The rivals are tuned for this task alone, by benchmarks/prior_rivals.py. Tune them again if you change it.
experiment: priors_wide
task: {kind: clustered, clusters: 4, spread_deg: 3, snr_db: 15, rows: 40}
methods:
  clustered_sbl: {checkpoint: clustered_sbl}
  untrained: {type: SblEm, iterations: 10, tolerance: 0}
  SBL-EM, tuned: {type: SblEm, tolerance: 0, iterations: 16, step_size: 2.0, noise_scale: 1.4, shape: 0}
  neighbour average, tuned:
    {type: SblEm, tolerance: 0, iterations: 26, step_size: 1.5, shape: 0.2, update: {type: NeighbourAverage, weight: 1.0}}
trials: 1000
