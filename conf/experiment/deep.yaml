# @package _global_
# Neural networks, from the local solution outward.
defaults:
  - override /networks: mlp
  - override /optimizer: levenberg_marquardt
