"""Optimisers for the weights of networks. They know nothing of control.

- `optimizers`: the public base `Optimizer`, and the three built-in ones.
- `gauss_newton`: the loss that they minimise, the loop of steps, and the Levenberg-Marquardt step.
- `soap`: the first-order optimiser of fitted value iteration.
"""
