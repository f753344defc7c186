# @package _global_
model: {receiver: refined, reflections: null, track: null}
baseline: {receiver: refined, tolerance: 1e-10, reflections: null, track: null}
