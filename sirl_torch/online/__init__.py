"""Online learning: further laws, batches of runs and the engines."""
