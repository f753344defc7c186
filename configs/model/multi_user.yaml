# @package _global_
model:
  receiver: paper
  acquire: {iterations: 6, tolerance: 0, factorisation: links}
  detect: {iterations: 3}
baseline: {receiver: paper}
