"""The solvers of `fit`."""
