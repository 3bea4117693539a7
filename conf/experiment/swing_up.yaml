# @package _global_
# The optimal value has a crease, where going left and going right cost the same.
defaults:
  - override /problem: pendulum_swing_up
  - override /networks: mlp
  - override /optimizer: levenberg_marquardt
