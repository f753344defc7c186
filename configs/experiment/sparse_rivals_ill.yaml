# @package _global_
# The same behind matrices of condition number 100.
defaults:
  - sparse_rivals

experiment: sparse_rivals_ill
task: {matrix: ill_conditioned, condition: 100}
