# After Vamvoudakis, Vrabie and Lewis (2013). It must know g.
_target_: sirl_torch.SynchronousIRL
rate: 50.0
actor_rate: 2.0
