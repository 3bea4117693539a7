"""The paper's Omega: the box of states on which a controller is wanted."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import count, matrix
from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import stream, uniform

# In more states than this, a grid has too few points along each one.
_MOST_STATES_FOR_GRID = 4
# A uniform number on [-1, 1] that is raised to one of these powers moves toward 1 or toward 0.
_TOWARD_CORNERS = 0.3
_TOWARD_CENTRES = 7


class Region:
    """A box of states, given as one [low, high] pair for each state.

    Args:
        bounds: (n, 2).
        angles: The states, counted from 0, that repeat every 2 pi.

    Examples:
        >>> region = sirl.Region([[-3.14, 3.14], [-8, 8]], angles=[0])
    """

    def __init__(self, bounds: Any, *, angles: Sequence[int] = ()) -> None:
        self.low, self.high = matrix("region", bounds, None, 2).unbind(-1)
        if not self.low.is_meta and bool((self.low >= self.high).any()):
            raise InputError("region", "each row must be [low, high] with low below high")
        if not isinstance(angles, Sequence):
            raise InputError("angles", f"got {angles!r}; give a list of state indices")
        self.angles = tuple(count("angles", i, least=0, most=self.n_states - 1) for i in angles)

    @classmethod
    def cube(cls, n_states: int, radius: float = 1.0) -> "Region":
        """The box [-radius, radius] in every state."""
        return cls([[-radius, radius]] * n_states)

    @property
    def n_states(self) -> int:
        return len(self.low)

    @property
    def bounds(self) -> Tensor:
        """(n, 2)."""
        return torch.stack([self.low, self.high], -1)

    @property
    def scale(self) -> Tensor:
        """The largest magnitude of each state, (n,)."""
        return torch.maximum(self.low.abs(), self.high.abs())

    def wrap(self, x: Tensor) -> Tensor:
        """x with its angles brought into [-pi, pi)."""
        return wrapped(x, self.angles)

    def scaled_distance(self, x: Tensor) -> Tensor:
        """The distance from the origin in units of the region, (...): 1 on its outermost face."""
        return (self.wrap(x) / self.scale).abs().amax(-1)

    # This is an old name, which is kept for compatibility.
    reach = scaled_distance

    def to(self, like: Tensor) -> "Region":
        """The region in the dtype and on the device of a tensor."""
        return self._between(self.low.to(like), self.high.to(like))

    def shifted(self, offset: Tensor) -> "Region":
        return self._between(self.low + offset, self.high + offset)

    def widened(self, factor: float) -> "Region":
        """The region, enlarged about its own centre."""
        margin = (factor - 1) / 2 * (self.high - self.low)
        return self._between(self.low - margin, self.high + margin)

    def scaled(self, factor: Tensor | float) -> "Region":
        """The region, enlarged about the origin."""
        return self._between(self.low * factor, self.high * factor)

    def sample(self, size: int, generator: torch.Generator) -> Tensor:
        """Uniformly random states, (size, n)."""
        return self._from_unit_cube(uniform(generator, size, self.n_states))

    def edge(self, size: int, generator: torch.Generator) -> Tensor:
        """Random states on the faces, (size, n). A quarter are corners, and a quarter near them."""
        unit = uniform(generator, size, self.n_states)
        unit[::4] = unit[::4].sign()
        unit[1::4] = unit[1::4].sign() * unit[1::4].abs() ** _TOWARD_CORNERS
        return self._from_unit_cube(_onto_faces(unit))

    def centres(self, size: int, generator: torch.Generator) -> Tensor:
        """Random states on the faces near their centres, where a plant may rest: (size, n)."""
        unit = uniform(generator, size, self.n_states) ** _TOWARD_CENTRES
        return self._from_unit_cube(_onto_faces(unit))

    def points(self, size: int = 4096) -> Tensor:
        """Fixed states that include corners: a grid of roughly `size`, or a scatter of `size`.

        A grid has an odd number of points on each axis, so a small one may hold several times
        `size`. The scatter serves past 4 states, and where `size` is less than the 2^n corners.
        """
        n = self.n_states
        if n > _MOST_STATES_FOR_GRID or size < 2**n:
            unit = uniform(stream(0, "region points"), size, n)
            unit[::2] = unit[::2].sign()
            return self._from_unit_cube(unit)
        points_on_axis = int(size ** (1 / n))
        if points_on_axis % 2 == 0:
            # An odd number puts one point at the centre.
            points_on_axis += 1
        axis = torch.linspace(-1, 1, points_on_axis, dtype=torch.float64)
        grid = torch.cartesian_prod(*[axis] * n)
        return self._from_unit_cube(grid.reshape(-1, n))

    def _from_unit_cube(self, unit: Tensor) -> Tensor:
        """Points of [-1, 1]^n as points of this box."""
        centre = (self.high + self.low) / 2
        return centre + unit.to(self.low) * (self.high - self.low) / 2

    def _between(self, low: Tensor, high: Tensor) -> "Region":
        region = copy.copy(self)
        region.low = low
        region.high = high
        return region

    def __repr__(self) -> str:
        return f"Region({self.bounds.tolist()}, angles={self.angles})"


def wrapped(x: Tensor, angles: Sequence[int]) -> Tensor:
    """x, (..., n), with its entries `angles` brought into [-pi, pi)."""
    if not angles:
        return x
    full_turn = x.new_tensor([math.tau if i in angles else 0.0 for i in range(x.shape[-1])])
    turns = torch.floor(x / x.new_tensor(math.tau) + 0.5)
    return x - full_turn * turns


def _onto_faces(unit: Tensor) -> Tensor:
    """Points of [-1, 1]^n, each moved outward along its ray until it lies on a face."""
    return unit / unit.abs().amax(-1, keepdim=True)
