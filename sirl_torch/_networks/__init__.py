"""Bases, critics and actors: modules over (..., n_states)."""
