"""Windows: stretches of trajectory with the weights that integrate over them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

# Closed Newton-Cotes rules by their number of steps: trapezoid, Simpson, 3/8, Boole.
_RULES = {1: (1, 1), 2: (1, 4, 1), 3: (1, 3, 3, 1), 4: (7, 32, 12, 32, 7)}


class Windows(NamedTuple):
    """K samples for each window, under any leading axes.

    The integral of h over a window is sum(quadrature * h), and the change in V across it is
    sum(difference * V). A taper, or a weight on the whole window, is folded into both. Where the
    advantage is not (u - mu)'R(u - mu), `input_curvature` holds its measured ratio to that.
    """

    states: Tensor  # (..., K, n)
    inputs: Tensor  # (..., K, m)
    quadrature: Tensor  # (..., K)
    difference: Tensor  # (..., K)
    input_curvature: Tensor | None = None  # (...)

    @property
    def parts(self) -> list[Tensor]:
        return [part for part in self if part is not None]

    def split(self, size: int) -> list["Windows"]:
        return [Windows(*own) for own in zip(*(p.split(size) for p in self.parts), strict=True)]

    @property
    def size(self) -> int:
        return len(self.states)

    def integrate(self, values: Tensor) -> Tensor:
        """(..., K) to (...)."""
        return (self.quadrature * values).sum(-1)

    def mean(self, values: Tensor) -> Tensor:
        """(..., K, k) to (..., k)."""
        weights = self.quadrature / self.quadrature.sum(-1, keepdim=True)
        return (weights.unsqueeze(-1) * values).sum(-2)

    def select(self, index: Any) -> "Windows":
        return Windows(*(part[index] for part in self.parts))

    def weighted(self, weights: Tensor) -> "Windows":
        """The same windows with each residual multiplied by its weight."""
        factor = weights.unsqueeze(-1)
        return self._replace(
            quadrature=self.quadrature * factor, difference=self.difference * factor
        )


def join(parts: Sequence[Windows]) -> Windows:
    return Windows(*(torch.cat(fields) for fields in zip(*(w.parts for w in parts), strict=True)))


def newton_cotes(steps: int) -> Tensor:
    """Weights on steps + 1 even samples of [0, 1]: Boole's rule, and 3/8 or Simpson on the rest."""
    weights, start = torch.zeros(steps + 1, dtype=torch.float64), 0
    while start < steps:
        left = steps - start
        panel = 3 if left == 5 else min(left, 4)
        rule = torch.tensor(_RULES[panel], dtype=torch.float64)
        weights[start : start + panel + 1] += rule * panel / rule.sum()
        start += panel
    return weights / steps


def box_difference(steps: int) -> Tensor:
    return torch.tensor([-1.0, *[0.0] * (steps - 1), 1.0], dtype=torch.float64)


def smooth_windows(states: Tensor, inputs: Tensor, duration: Tensor) -> Windows:
    """Windows on even samples of a trajectory that is smooth inside each of them."""
    steps, shape = states.shape[-2] - 1, states.shape[:-1]
    quadrature = duration.to(states).unsqueeze(-1) * newton_cotes(steps).to(states)
    return Windows(
        states, inputs, quadrature.expand(shape), box_difference(steps).to(states).expand(shape)
    )
