_target_: sirl_torch.Replay
capacity: null  # windows; null is 400, or 10 for each weight
every: 40       # the most windows between solves
