# A packaged problem with two stages of the user's.
defaults: [double_integrator, _self_]
stages:
  - _target_: user_parts.SoftLimit
    bound: 20.0
  - _target_: user_parts.LowPass
    share: 0.8
