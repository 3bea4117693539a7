"""Linear design: Riccati equations, sampling, integral action and margins."""
