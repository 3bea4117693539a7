_target_: sirl_torch.make_networks
preset: quadratic
whitened: false
critic_weights: null
actor_weights: null
