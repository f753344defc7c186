# @package _global_
model: {type: SblEm, iterations: 10, tolerance: 0, update: {type: ConvolutionalUpdate, channels: 24, depth: 4, grid: null}}
# The neighbour average, as tuned for the experiment's own task.
baseline:
  type: SblEm
  iterations: 34
  tolerance: 0
  shape: 0.4
  step_size: 1.5
  update:
    type: NeighbourAverage
    weight: 0.25
    grid: ${oc.select:model.update.grid,null}
