"""The box of states on which a controller is wanted."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import count, matrix
from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import stream, uniform


class Region:
    """A box given as one [low, high] pair for each state.

    `angles` lists the states, counted from 0, that repeat every 2 pi.

    Args:
        bounds: (n, 2).
        angles: States, counted from 0.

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
        return cls([[-radius, radius]] * n_states)

    @property
    def n_states(self) -> int:
        return len(self.low)

    @property
    def bounds(self) -> Tensor:
        return torch.stack([self.low, self.high], -1)

    @property
    def scale(self) -> Tensor:
        """The largest magnitude of each state."""
        return torch.maximum(self.low.abs(), self.high.abs())

    def to(self, like: Tensor) -> "Region":
        return self._with(self.low.to(like), self.high.to(like))

    def shifted(self, offset: Tensor) -> "Region":
        return self._with(self.low + offset, self.high + offset)

    def widened(self, factor: float) -> "Region":
        margin = (factor - 1) / 2 * (self.high - self.low)
        return self._with(self.low - margin, self.high + margin)

    def scaled(self, factor: Tensor | float) -> "Region":
        """About the origin."""
        return self._with(self.low * factor, self.high * factor)

    def edge(self, size: int, generator: torch.Generator) -> Tensor:
        """Random states on the faces, (size, n); a quarter are corners, and a quarter near them."""
        unit = uniform(generator, size, self.n_states)
        unit[::4], unit[1::4] = unit[::4].sign(), unit[1::4].sign() * unit[1::4].abs() ** 0.3
        return self._place(unit / unit.abs().amax(-1, keepdim=True))

    def centres(self, size: int, generator: torch.Generator) -> Tensor:
        """Random states on the faces near their centres, where a plant may rest: (size, n)."""
        unit = uniform(generator, size, self.n_states) ** 7
        return self._place(unit / unit.abs().amax(-1, keepdim=True))

    def sample(self, size: int, generator: torch.Generator) -> Tensor:
        """Uniformly random states, (size, n)."""
        return self._place(uniform(generator, size, self.n_states))

    def points(self, size: int = 4096) -> Tensor:
        """About `size` fixed states that reach the corners: a grid, or a scatter past 4 states."""
        n = self.n_states
        if n <= 4:
            axis = torch.linspace(-1, 1, int(size ** (1 / n)) | 1, dtype=torch.float64)
            return self._place(torch.cartesian_prod(*[axis] * n).reshape(-1, n))
        unit = uniform(stream(0, "region points"), size, n)
        unit[::2] = unit[::2].sign()
        return self._place(unit)

    def wrap(self, x: Tensor) -> Tensor:
        """Bring the angles into [-pi, pi)."""
        return wrapped(x, self.angles)

    def scaled_distance(self, x: Tensor) -> Tensor:
        """Distance from the origin in units of the region: 1 on its outermost face."""
        return (self.wrap(x) / self.scale).abs().amax(-1)

    reach = scaled_distance  # This is its released name.

    def _place(self, unit: Tensor) -> Tensor:
        return (self.high + self.low) / 2 + unit.to(self.low) * (self.high - self.low) / 2

    def _with(self, low: Tensor, high: Tensor) -> "Region":
        region = copy.copy(self)
        region.low, region.high = low, high
        return region

    def __repr__(self) -> str:
        return f"Region({self.bounds.tolist()}, angles={self.angles})"


def wrapped(x: Tensor, angles: Sequence[int]) -> Tensor:
    """x with its entries `angles` brought into [-pi, pi)."""
    if not angles:
        return x
    turns = x.new_tensor([math.tau * (i in angles) for i in range(x.shape[-1])])
    return x - turns * torch.floor(x / x.new_tensor(math.tau) + 0.5)
