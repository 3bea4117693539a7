# The parameters of your own module, fitted by L-BFGS.
# sirl_torch.ModuleFit describes each key.
_target_: sirl_torch.ModuleFit
module: ???  # from (x, u) to dx/dt, by _target_
passes: 5
iterations: 100
negligible_error: 0.001
folds: 4
most_steps: 4000
