# Options of both commands. `task`, `scenario` and `sweep` are listed in docs/options.md.
experiment: null  # a shipped one, or your own with --config-dir
imports: []  # modules or .py files with your own classes and functions
launcher: null  # runs a sweep, such as task.snr_db=0,10, through joblib or submitit
calibration: null  # correct the capture of input by this file, which calibrate=true wrote
seed: 0  # of every random number
precision: single  # or double
device: cpu  # or cuda
resume: false  # go on with the run in output_dir
overwrite: false  # replace the results in output_dir

hydra:
  run: {dir: .}
  output_subdir: null
