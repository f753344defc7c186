# @package _global_
# Runs the jobs of a sweep on this machine's cores. Needs the `joblib` extra.
defaults:
  - override /hydra/launcher: joblib

hydra:
  mode: MULTIRUN
  launcher: {n_jobs: -1}
