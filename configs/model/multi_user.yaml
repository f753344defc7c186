# @package _global_
model:
  receiver: paper
  iterations: 3
  acquire: {iterations: 6, factorisation: links}
  detect: {iterations: 3}
baseline: {receiver: paper}
