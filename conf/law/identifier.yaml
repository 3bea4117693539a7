# After Bhasin et al. (2013). It must know g.
_target_: sirl_torch.ActorCriticIdentifier
rate: 1.0e+4
actor_rate: 0.5
forgetting: 1.0
