# @package _global_
defaults:
  - override /problem: data
gymnasium:
  id: InvertedPendulum-v5
