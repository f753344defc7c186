# @package _global_
model: {type: SblEm, iterations: 200, tolerance: 1e-6, shape: 1e-6, rate: 1e-6, prune: 0.003, prune_softness: 1.0, normalize: true}
baseline: {type: SblEm, iterations: 500, tolerance: 1e-8}
