# @package _global_
defaults:
  - override /problem: data
