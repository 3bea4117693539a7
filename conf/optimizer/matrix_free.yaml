_target_: sirl_torch.MatrixFree
iterations: 120
inner_steps: 40
batch: 1024
