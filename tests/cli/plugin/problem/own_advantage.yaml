# A plant of the user's, with an advantage. The paper's has a weight of 1.
defaults: [base, _self_]
A: [[-1]]
B: [[1]]
advantage:
  _target_: user_parts.ScaledAdvantage
  weight: 1.0
