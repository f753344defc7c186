# @package _global_
model: {type: ScmaMpa, iterations: 4, freshness: 1, likelihood: {type: LearnedLikelihood, hidden: 16}}
baseline: {type: ScmaMpa, iterations: 10}
