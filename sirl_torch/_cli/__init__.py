"""The command line: turns a Hydra config into library calls."""
