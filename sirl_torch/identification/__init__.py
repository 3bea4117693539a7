"""Identification: models of a plant that are fitted to its trajectories, and learning on them.

- `linear/` fits linear models to a log, for linear designs, for the checks and for the trim.
- `ode/` fits a nonlinear dx/dt = f(x, u). Start at `ode/identifier.py`, which has the base class
  that a user may subclass.
- `learning/` learns a controller on a fitted ODE: of a log, of a simulator, or of a rig.
"""
