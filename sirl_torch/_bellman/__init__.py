"""Trajectories, windows and the one residual."""
