# @package _global_
# Any linear problem, from zero weights: short episodes, then continuation.
defaults:
  - override /problem: f16
