"""The fitted ODE."""
