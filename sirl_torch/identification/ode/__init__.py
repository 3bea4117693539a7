"""A nonlinear model of the plant, dx/dt = f(x, u), that is fitted to measured steps.

Read the files in this order:

1. `collocation`: the data, as `Steps`, and the equation that each step gives.
2. `identifier`: `Identifier`, which turns steps into models, and the two built-in ones.
3. `terms`, `stepwise`, `fitting` and `parameters`: the numerical work of those two.
4. `model`: `FittedODE`, an ensemble of such models as a plant, with its uncertainty.
5. `source`: that plant as a simulator to learn on.
"""
