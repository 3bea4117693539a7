"""Linear models of windows and of logs."""
