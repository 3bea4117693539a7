_target_: sirl_torch.LevenbergMarquardt
iterations: 130
