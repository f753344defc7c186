# @package _global_
model:
  receiver: paper
  iterations: 2
  acquire: {iterations: 3}
  detect: {iterations: 2}
baseline: {receiver: paper}
