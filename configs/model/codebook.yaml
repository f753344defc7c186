# @package _global_
model: {type: ScmaMpa, iterations: 4, freshness: 1, design: {type: LearnedCodebook, antipodal: true}}
baseline: {type: ScmaMpa, iterations: 10}
