# Source: F-16 short period (Vamvoudakis and Lewis, 2010), as stored in bawalla2/TNNLS-2022--CT-RL-Optimal-Control.
defaults: [base, _self_]
name: f16
A:
  - [-1.01887, 0.90506, -0.00215]
  - [0.82225, -1.07741, -0.17555]
  - [0, 0, -1]
B:
  - [0]
  - [0]
  - [1]
Q: [1, 1, 1]
R: [1]
