# The same pipelines with stages that reach the Cramér-Rao bound. See docs/receivers.md.
name: refined
multi_user:
  type: MultiUserReceiver
  iterations: 40
  tolerance: 3e-8
  detect: {type: SoftMpa, iterations: 3}
  acquire: {type: PosteriorSearch, oversampling: 4.0, damping: 0.7, use_region: false, use_agreement: true}
  refine: {type: GaussNewtonRefine, steps: 1, damping: 1e-3, limit: 0.25}
  track: {type: Disturbances}
  locate: {type: WeightedLocate}
  reflections: {type: Reflections, max_paths: 8, price: 20.0, iterations: 16, tolerance: 1.0}
fixed_site:
  type: FixedSiteReceiver
  iterations: 30
  tolerance: 1e-2
  acquire: {type: GreedySearch, max_paths: 8, oversampling: 3.0, false_alarm: 1e-3, loading: 0.1}
  refine: {type: JointRefine, steps: 3, damping: 1e-5, limit: 0.25, significance: 15.0}
  track: {type: SiteDisturbances}
  detect: {type: SoftDetect, loading: 0.1}
