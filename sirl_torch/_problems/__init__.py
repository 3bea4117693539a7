"""What is to be controlled: plant, cost, region, limits and the known optimum."""
