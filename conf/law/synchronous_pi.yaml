# After Vamvoudakis and Lewis (2010). It must know f and g.
_target_: sirl_torch.SynchronousPolicyIteration
rate: 1000.0
actor_rate: 0.5
