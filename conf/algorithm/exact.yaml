# Gauss-Newton steps, for networks that are linear in their weights.
# sirl_torch.ExactSolve describes each key.
_target_: sirl_torch.ExactSolve
rounds: 3
fewest_windows: 1000
windows_per_weight: 3
budget_share: 0.999
balances_states: true
