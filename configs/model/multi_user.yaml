# @package _global_
model:
  receiver: paper
  iterations: 3
  acquire: {iterations: 3, factorisation: links}
  detect: {iterations: 2}
baseline: {receiver: paper}
