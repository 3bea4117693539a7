_target_: sirl_torch.make_networks
preset: rbf
size: 60
whitened: true
