_target_: sirl_torch.make_networks
preset: chebyshev
degree: 6
whitened: false
critic_weights: null
actor_weights: null
