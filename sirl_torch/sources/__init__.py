"""Where trajectories come from: a log, a rig or a simulator."""
