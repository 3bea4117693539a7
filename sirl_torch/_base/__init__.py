"""Errors, input checks and small tools that every part uses."""
