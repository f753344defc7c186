# @package _global_
# Submits a sweep as a Slurm job array. Needs the `submitit` extra. Add hydra.launcher.partition=NAME and so on.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  mode: MULTIRUN
  launcher: {timeout_min: 720, cpus_per_task: 2, mem_gb: 4, array_parallelism: 64}
