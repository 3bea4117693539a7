# Source: Load-frequency control (Vrabie et al., 2009), as stored in lujingweihh/Adaptive-dynamic-programming-algorithms.
defaults: [base, _self_]
name: power_system
A:
  - [-0.0665, 11.5, 0, 0]
  - [0, -2.5, 2.5, 0]
  - [-9.5, 0, -13.736, -13.736]
  - [0.6, 0, 0, 0]
B:
  - [0]
  - [0]
  - [13.736]
  - [0]
Q: [1, 1, 1, 1]
R: [1]
