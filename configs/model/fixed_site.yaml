# @package _global_
model:
  receiver: paper
  iterations: 12
  acquire: {rounds: 2, iterations: 2}
baseline: {receiver: paper}
