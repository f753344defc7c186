# @package _global_
model: {receiver: refined, iterations: 10}
baseline: {receiver: refined}
