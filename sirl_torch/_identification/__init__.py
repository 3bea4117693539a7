"""Models fitted to data: the local linear one, and the predictor."""
