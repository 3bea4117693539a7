"""Excitation, errors against a known optimum, and the verdict."""
