# The paper's law.
_target_: sirl_torch.Gradient
rate: 1000.0
form: auto  # sliding, held, or auto: sliding unless the networks are deep
