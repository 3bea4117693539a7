# @package _global_
# The paper's Case 1, with its exact settings.
defaults:
  - override /networks: case1
  - override /law: gradient
  - override /exploration: paper
window: 0.025
duration: 100.0
