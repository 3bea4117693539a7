"""Trajectories, windows and the Bellman equation."""
