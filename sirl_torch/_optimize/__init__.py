"""Least-squares steps, which know nothing of control."""
