defaults:
  - blanks
  - common
  - _self_
  - trainer: default
  - model: null
  - experiment: null
  - scenario: null
  - launcher: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

checkpoint: null  # start from this one: a shipped name or a path
input: null  # train on this file: a capture with truth, or A, y and x
loss: null  # MODULE.FUNCTION, of a module in imports
model: null  # {type: CLASS, OPTION: VALUE} or {receiver: NAME}; an experiment sets it
baseline: null  # the converged classical solver to compare with
unfold:
  tied: false  # one value of each constant for all layers
  hidden: 0  # units of the corrective networks; 0 learns the constants alone
  layers: 0  # learn only this many, and go on until a frame stops; 0 learns them all
  then: repeat  # the last learned layer, or take classical steps
output_dir: outputs/train/${now:%Y-%m-%d_%H-%M-%S}  # where the checkpoint goes

hydra:
  job: {name: unfolded-train}
