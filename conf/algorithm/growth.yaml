# Descent on the Bellman error over a growing box, for any networks.
# sirl_torch.RegionGrowth describes each key.
_target_: sirl_torch.RegionGrowth
rounds: 9
patience: 3
least_saving: 0.002
local_radius: 0.02
first_radius: 0.3
factor: 1.36
least_returning: 0.7
most_boxes: 10
windows: 2000
most_windows: 8000
close_error: 0.003
solved_error: 1.0e-07
growing_steps: 0.07692307692307693  # 1 / 13
path_steps: 0.16666666666666666  # 1 / 6
