# @package _global_
model:
  receiver: paper
  iterations: 15
  acquire: {rounds: 2, iterations: 2, max_paths: 48}
  refine: {prune: 0.03}
baseline: {receiver: paper}
