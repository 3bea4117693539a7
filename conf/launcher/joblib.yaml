# @package _global_
# One process for each core of this machine.
defaults:
  - override /hydra/launcher: joblib
hydra:
  launcher:
    n_jobs: -1
