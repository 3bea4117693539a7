# The paper's law.
_target_: sirl_torch.Gradient
rate: 1000.0
form: auto  # sliding, held, or auto: sliding unless the networks are deep
sigma: 0.0           # leakage toward zero weights, in 1/s
e_modification: 0.0  # leakage in proportion to the Bellman error
projection: null     # a bound on the norm of the weights
