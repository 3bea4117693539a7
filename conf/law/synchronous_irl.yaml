# After Vamvoudakis, Vrabie and Lewis (2013). It must know g.
_target_: sirl_torch.SynchronousIRL
rate: 1000.0
actor_rate: 0.5
