"""Exploration, episodes and the closed loop on torchdiffeq."""
