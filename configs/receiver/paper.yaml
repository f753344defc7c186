# Algorithms 1 and 3 of the paper. docs/paper.md explains each choice that the paper leaves open.
name: paper
multi_user:
  type: MultiUserReceiver
  iterations: 40
  tolerance: 1e-10
  detect: {type: HardMpa, iterations: 10, error_variance: noise}
  acquire:
    type: UampSearch
    oversampling: 1.3333333333333333
    iterations: 50
    tolerance: 1e-3
    shape: 1e-3
    rate: 1e-3
    factorisation: exact
  refine:
    type: GradientRefine
    step: {type: DecayingStep, c: 1.0, d: 0.05, limit: 0.25, line_search: false}
  locate: {type: ClosedFormLocate}
fixed_site:
  type: FixedSiteReceiver
  iterations: 60
  tolerance: 1e-3
  acquire:
    type: GridSbl
    grid: [8, 8, 8]
    rounds: 2
    iterations: 4
    max_paths: 24
    tikhonov: 1.0
    ridge: 1e-3
    shape: 1e-4
    rate: 1e-4
  refine:
    type: EmRefine
    prune: 0.1
    ridge: 1e-4
    shape: 1e-4
    rate: 1e-4
    step: {type: DecayingStep, c: 0.5, d: 0.05, limit: 0.25, line_search: false}
  detect: {type: LemmaDetect}
