# @package _global_
# As the experiment priors, on two narrow clusters.
# The rivals are tuned for this task alone, by benchmarks/prior_rivals.py. Tune them again if you change it.
experiment: priors_narrow
task: {kind: clustered, clusters: 2, spread_deg: 0.3, snr_db: 25, rows: 28}
methods:
  clustered_sbl: {checkpoint: clustered_sbl}
  untrained: {type: SblEm, iterations: 10, tolerance: 0}
  SBL-EM, tuned: {type: SblEm, tolerance: 0, iterations: 33, step_size: 2.0, noise_scale: 2.0, variance_weight: 1.2, shape: 0.2}
  neighbour average, tuned:
    {type: SblEm, tolerance: 0, iterations: 25, step_size: 2.0, shape: 1.6, update: {type: NeighbourAverage, weight: 0.06}}
trials: 1000
