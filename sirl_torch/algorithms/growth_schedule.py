"""How the region of a deep fit grows, in `fit` and online.

Far from the set point the residual has many roots, and most destabilise. The right one is known
near the set point, and each stage extends it a little, to states whose paths lead into the known.
"""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class GrowthSchedule:
    """A radius is a share of the region, and an error a residual over its window's cost."""

    local_radius: float = 0.02  # for the quadratic fit: small enough that the plant is linear
    first_radius: float = 0.3  # where that fit is taken to hold
    factor: float = 1.36  # four stages reach the whole region; longer strides end at wrong roots
    online_factor: float = 1.1  # online, each stage gets only a few steps
    least_returning: float = 0.7  # of the paths; with fewer, the box does not grow
    most_stages: int = 10  # after which the box is the region, however many paths return
    close_error: float = 3e-3  # a finer fit of a small box bends the weights to that box
    solved_error: float = 1e-7  # the integration of the windows is no more exact than this
    growing_steps: float = 1 / 13  # of the optimiser's iterations, for a box that will grow
    path_steps: float = 1 / 6  # likewise for windows along paths, which change with the policy

    def grown(self, radius: float) -> float:
        return min(1.0, radius * self.factor)


GROWTH = GrowthSchedule()


def within_radius(reach: Tensor, radius: float | Tensor, fewest: int) -> Tensor:
    """Which stored windows a stage fits: those within the radius, and at least the nearest few."""
    return reach <= reach.sort().values[min(len(reach) - 1, fewest)].clamp_min(radius)
