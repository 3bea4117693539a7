# @package _global_
# Neural networks from random weights, by Levenberg-Marquardt with continuation.
defaults:
  - override /networks: mlp
  - override /optimizer: levenberg_marquardt
