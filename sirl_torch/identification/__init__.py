"""Models that are fitted to trajectories."""
