# @package _global_
defaults:
  - override /problem: data
  - override /networks: auto
gymnasium:
  id: InvertedPendulum-v5
