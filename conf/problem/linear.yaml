# dx/dt = A x + B u, with A and B from the command line.
defaults: [base, _self_]
name: linear
A: ???
B: ???
