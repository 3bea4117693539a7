# After Vamvoudakis (2017). The plant must be linear.
_target_: sirl_torch.LinearQLearning
rate: 50.0
actor_rate: 2.0
