# Options of both commands. `task`, `scenario` and `sweep` are listed in docs/commands.md.
experiment: null
launcher: null  # runs a sweep, such as task.snr_db=0,10, through joblib or submitit
seed: 0
precision: single  # or double
device: cpu
resume: false  # go on with the run in output_dir
overwrite: false  # replace the results in output_dir

hydra:
  run: {dir: .}
  output_subdir: null
