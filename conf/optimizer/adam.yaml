_target_: sirl_torch.TorchOptimizer
optimizer: Adam  # or any other class of torch.optim
iterations: 5000
batch: 256
lr: 0.01
