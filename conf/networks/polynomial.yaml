_target_: sirl_torch.make_networks
preset: polynomial
degree: 4  # of the critic; the actor's is one less
whitened: false
critic_weights: null
actor_weights: null
