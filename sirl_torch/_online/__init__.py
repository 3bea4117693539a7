"""Tuning laws, and the loop that runs them."""
