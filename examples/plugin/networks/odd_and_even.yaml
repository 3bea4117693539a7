_target_: sirl_torch.basis_networks
critic_basis:
  _target_: my_models.Homogeneous
  degrees: [2, 4]
actor_basis:
  _target_: my_models.Homogeneous
  degrees: [1, 3]
