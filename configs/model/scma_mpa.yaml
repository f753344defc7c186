# @package _global_
model: {type: ScmaMpa, iterations: 2}
baseline: {type: ScmaMpa, iterations: 10}
