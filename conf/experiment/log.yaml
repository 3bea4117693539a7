# @package _global_
defaults:
  - override /problem: data
data:
  path: ???
