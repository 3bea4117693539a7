# @package _global_
# One Slurm job for each run. Set hydra.launcher.partition and the like for your cluster.
defaults:
  - override /hydra/launcher: submitit_slurm
hydra:
  launcher:
    cpus_per_task: 1
    mem_gb: 4
    timeout_min: 60
