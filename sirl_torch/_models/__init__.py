"""Models fitted to trajectories."""
