# @package _global_
# Runs every job of a sweep at once on this machine, to try a sweep before it goes to Slurm. Needs the `submitit` extra.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  mode: MULTIRUN
  launcher: {timeout_min: 1440}
