"""Optimisers for least squares. They know nothing of control."""
