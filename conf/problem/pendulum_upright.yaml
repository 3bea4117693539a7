# Source: Wallace and Si (2024), as stored in bawalla2/JMLR-2024.
defaults: [base, _self_]
name: pendulum_upright
A:
  - [0, 1]
  - [14.715, 0]
B:
  - [0]
  - [3]
Q: [1, 0.1]
R: [0.5]
