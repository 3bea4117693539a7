# Source: the demo of tao-bian-nyu/ADP_lib.
defaults: [base, _self_]
name: unstable_third_order
A:
  - [-1, 2, 1]
  - [0.1, -1, 2]
  - [0, 0.1, 1]
B:
  - [0]
  - [0]
  - [1]
Q: [1, 1, 1]
R: [1]
