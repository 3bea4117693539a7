# Source: CAREX example 1.1 (Benner, Laub and Mehrmann, 1995), as stored in the tests of SciPy.
defaults: [base, _self_]
name: double_integrator
A:
  - [0, 1]
  - [0, 0]
B:
  - [0]
  - [1]
Q: [1, 2]
R: [1]
