# Fitted value iteration, for a plant that can restart at any state.
# sirl_torch.ValueIteration describes each key.
_target_: sirl_torch.ValueIteration
least_sweeps: 100
sweeps_per_state: 50
paths: 768
windows: 8
lifetime: 8
motion: 0.15
trace: 0.9
discount: 0.004
steps: 48
batch: 1024
rate: 0.007
later_rate: 0.003
warm_up: 5
outlier: 0.1
probe_size: 0.2
advantage_share: 0.6
compared: 12
trial_windows: 96
value_floor: 0.01
rest: 0.03
far: 3.0
