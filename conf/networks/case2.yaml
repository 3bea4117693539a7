# The paper's bases for Case 2. It gives no first weights.
_target_: sirl_torch.basis_networks
critic_basis:
  _target_: sirl_torch.Polynomial
  n_states: 2
  exponents: [[2, 0], [1, 1], [0, 2]]
actor_basis:
  _target_: sirl_torch.Polynomial
  n_states: 2
  exponents: [[1, 0], [2, 0], [3, 0], [4, 0], [5, 0], [0, 1], [1, 1], [2, 1], [3, 1], [4, 1]]
critic_weights: [1, 1, 1]
actor_weights: [0, 0, 0, 0, 0, -1, 0, 0, 0, 0]
whitened: true
