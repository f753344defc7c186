# @package _global_
model: {type: UampSbl, iterations: 200, tolerance: 1e-6, shape: 1e-3, rate: 0.0, normalize: true}
baseline: {type: UampSbl, iterations: 300, tolerance: 1e-10}
