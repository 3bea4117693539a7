# Source: CAREX example 1.2 (Benner, Laub and Mehrmann, 1995), as stored in the tests of SciPy.
# Stabilisable only, with singular Q and P: it needs episodes from varied states.
defaults: [base, _self_]
name: uncontrollable
A:
  - [4, 3]
  - [-4.5, -3.5]
B:
  - [1]
  - [-1]
Q:
  - [9, 6]
  - [6, 4]
R: [1]
