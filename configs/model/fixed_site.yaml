# @package _global_
model:
  receiver: paper
  iterations: 15
  acquire: {rounds: 1, iterations: 2}
baseline: {receiver: paper}
