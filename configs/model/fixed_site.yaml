# @package _global_
model:
  receiver: paper
  acquire: {rounds: 2, iterations: 2, max_paths: 72}
  refine: {prune: 0.03, overlap: 0.2, step: {c: 1.0, d: 0.0, limit: 0.5}}
baseline: {receiver: paper}
