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
input: null  # train on this capture, which must hold truth
model: null
baseline: null  # the converged classical solver to compare with
unfold:
  tied: false  # one value of each constant for all layers
  hidden: 0  # units of the corrective networks; 0 learns the constants alone
output_dir: outputs/train/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  job: {name: unfolded-train}
