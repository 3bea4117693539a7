"""Linear systems: Riccati equations, sampling, integral action and margins."""
