# @package _global_
# The Slurm route on this machine, to try a sweep before submitting it. All its jobs start at once.
defaults:
  - override /hydra/launcher: submitit_local
hydra:
  launcher:
    cpus_per_task: 1
    timeout_min: 60
