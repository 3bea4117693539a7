# @package _global_
checks:
  - _target_: user_parts.InputBelow
    most: 100.0
  - _target_: user_parts.InputBelow
    most: 1.0e-6
