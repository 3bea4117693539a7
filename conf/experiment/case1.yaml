# @package _global_
# The paper's Case 1, with its exact settings. Its networks, signal, window and duration are for
# the paper's plant alone. Any other plant gets those that Python's defaults would give it.
defaults:
  - override /networks: case1
  - override /law: gradient
  - override /exploration: paper
window: 0.025
duration: 100.0
