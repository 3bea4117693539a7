"""Tuning laws, batch fits, continuation and the classical methods."""
