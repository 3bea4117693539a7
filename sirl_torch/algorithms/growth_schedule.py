"""What the growing region of `fit` and that of `online/replay.py` have in common."""

from torch import Tensor

# The local solution is taken to hold over this share of the region, which is the first box.
FIRST_RADIUS = 0.3


def within_radius(distances: Tensor, radius: float | Tensor, fewest: int) -> Tensor:
    """Which stored windows a box takes: those within the radius, and at least the nearest few."""
    ascending = distances.sort().values
    of_fewest = ascending[min(len(distances) - 1, fewest)]
    return distances <= of_fewest.clamp_min(radius)
