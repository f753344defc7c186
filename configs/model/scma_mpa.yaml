# @package _global_
model: {type: ScmaMpa, iterations: 3}
baseline: {type: ScmaMpa, iterations: 10}
