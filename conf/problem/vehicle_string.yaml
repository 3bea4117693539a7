# Source: CAREX example 3.1 (Benner, Laub and Mehrmann, 1995), as stored in the tests of SciPy.
# 39 states and 20 inputs; P is singular.
defaults: [base, _self_]
name: vehicle_string
vehicles: 20
