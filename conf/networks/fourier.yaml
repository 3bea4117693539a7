_target_: sirl_torch.make_networks
preset: fourier
size: 60
whitened: true
