"""Where trajectories come from: a simulator, a log or an environment."""
