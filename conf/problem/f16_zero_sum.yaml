# Source, as given second hand: Vamvoudakis and Lewis, Int. J. Robust Nonlinear Control 22(13), 2012.
defaults: [base, _self_]
name: f16_zero_sum
A:
  - [-1.01887, 0.90506, -0.00215]
  - [0.82225, -1.07741, -0.17555]
  - [0, 0, -1]
B: [[0], [0], [1]]
D: [[1], [0], [0]]
attenuation: 5
