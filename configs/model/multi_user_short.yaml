# @package _global_
model: {receiver: refined}
baseline: {receiver: refined}
