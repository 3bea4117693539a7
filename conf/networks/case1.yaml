# The paper's bases and first weights. Other problems get quadratic networks from zero weights.
_target_: sirl_torch.basis_networks
only_for: benchmark
critic_basis:
  _target_: sirl_torch.Polynomial
  n_states: 2
  exponents: [[2, 0], [1, 1], [0, 2]]
actor_basis:
  _target_: sirl_torch.Formulas
  n_states: 2
  terms: ["x1*cos(2*x1)", "x1", "x2*cos(2*x1)", "x2"]
critic_weights: [1, 1, 1]
actor_weights: [0.5, -0.5, -0.5, -0.5]
whitened: false
