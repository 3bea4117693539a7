"""Learning a controller by way of a fitted ODE."""
