# @package _global_
# Algorithm 1 against sparse solvers that get no data feedback.
experiment: fixed_site_algorithms
task: {kind: fixed_site, snr_db: 20}
methods:
  Algorithm 1: {receiver: paper}
  Algorithm 1, pure pilots: {receiver: paper, changes: {data_power: 0}}
  off-grid SBL: {type: FixedSitePilotsOnly, sensor: {receiver: paper}}
  off-grid OMP:
    type: FixedSitePilotsOnly
    sensor:
      receiver: refined
      iterations: 4
      acquire: {type: GridOmp, max_paths: 8}
      refine: {significance: 0}
  on-grid SBL:
    type: FixedSitePilotsOnly
    sensor:
      receiver: paper
      iterations: 1
      acquire: {rounds: 1, iterations: 20, max_paths: 512}
      refine: {type: StayOnGrid}
  on-grid OMP:
    type: FixedSitePilotsOnly
    sensor: {receiver: paper, iterations: 16, tolerance: 0, acquire: {type: GridOmp}, refine: {type: StayOnGrid}}
  on-grid UAMP-SBL:
    type: FixedSitePilotsOnly
    sensor:
      receiver: paper
      iterations: 1
      acquire: {type: GridUamp, iterations: 100, damping: 0.5}
      refine: {type: StayOnGrid}
  unfolded: {checkpoint: fixed_site, layers: 8}
  refined: {receiver: refined}
sweep:
  snr_db: [-30, -20, -10, 0, 10, 20, 30]
plots: [ber, median_nmse_db, nmse_db, angle_nmse_db]
trials: 40
