# @package _global_
model:
  receiver: refined
  iterations: 6
  reflections: null
  calibration: {type: ElementCalibration, surfaces: 2, elements: 144}
baseline: {receiver: refined}
