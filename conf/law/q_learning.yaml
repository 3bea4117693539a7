# After Vamvoudakis (2017). The plant must be linear.
_target_: sirl_torch.LinearQLearning
rate: 1000.0
actor_rate: 0.5
