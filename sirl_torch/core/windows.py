"""Windows: samples of the interval [t - T, t], with the weights that integrate over it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# These are the closed Newton-Cotes rules by their number of steps: trapezoid, Simpson, 3/8, Boole.
_RULES = {1: (1, 1), 2: (1, 4, 1), 3: (1, 3, 3, 1), 4: (7, 32, 12, 32, 7)}


class Windows(NamedTuple):
    """Stretches of trajectory, each of K samples, under any leading axes.

    The integral of h over a window is sum(quadrature * h). The change of V across it is
    sum(difference * V), where `difference` is usually [-1, 0, ..., 0, 1]. Because both are weights
    on samples, a taper or a weight on the whole window can be folded into them.

    Attributes:
        states: (..., K, n).
        inputs: (..., K, m): those that were applied, exploration included.
        quadrature: (..., K), in seconds.
        difference: (..., K).
        input_curvature: (...), or None. An advantage that has no formula keeps its measured size
            here, as a multiple of the paper's.

    Examples:
        >>> x = torch.tensor([[0.0], [1.0]])
        >>> window = sirl.Windows(x, 0 * x, torch.tensor([0.5, 0.5]), torch.tensor([-1.0, 1.0]))
        >>> window.integrate(x[:, 0]).item()
        0.5
    """

    states: Tensor
    inputs: Tensor
    quadrature: Tensor
    difference: Tensor
    input_curvature: Tensor | None = None

    @property
    def size(self) -> int:
        """The number of windows along the first axis."""
        return len(self.states)

    @property
    def parts(self) -> list[Tensor]:
        """The fields that are there, so that `Windows(*parts)` gives these windows again."""
        return [part for part in self if part is not None]

    def integrate(self, values: Tensor) -> Tensor:
        """The integral over each window: (..., K) to (...)."""
        return (self.quadrature * values).sum(-1)

    def mean(self, values: Tensor) -> Tensor:
        """The mean over each window: (..., K, k) to (..., k)."""
        weights = self.quadrature / self.quadrature.sum(-1, keepdim=True)
        return (weights.unsqueeze(-1) * values).sum(-2)

    def value_weights(self, discount: float) -> Tensor:
        """The weight of V at each sample in V(x(t)) - V(x(t - T)) - discount * integral of V."""
        if not discount:
            return self.difference
        return self.difference - discount * self.quadrature

    def select(self, index: Tensor | slice | int) -> "Windows":
        """The windows at an index into the first axis."""
        return Windows(*(part[index] for part in self.parts))

    def split(self, size: int) -> list["Windows"]:
        """Groups of at most `size` windows."""
        pieces = [part.split(size) for part in self.parts]
        return [Windows(*group) for group in zip(*pieces, strict=True)]

    def weighted(self, weights: Tensor) -> "Windows":
        """The same windows, with each one's Bellman error multiplied by its weight, (...)."""
        factor = weights.unsqueeze(-1)
        return self._replace(
            quadrature=self.quadrature * factor, difference=self.difference * factor
        )


def join(groups: Sequence[Windows]) -> Windows:
    """The windows of all groups, along the first axis."""
    fields = zip(*(windows.parts for windows in groups), strict=True)
    return Windows(*map(torch.cat, fields))


def smooth_windows(states: Tensor, inputs: Tensor, duration: Tensor) -> Windows:
    """Windows of `duration` seconds, on even samples of a trajectory that is smooth inside each."""
    steps = states.shape[-2] - 1
    quadrature = duration.to(states).unsqueeze(-1) * newton_cotes(steps).to(states)
    difference = torch.tensor([-1.0, *[0.0] * (steps - 1), 1.0]).to(states)
    shape = states.shape[:-1]
    return Windows(states, inputs, quadrature.expand(shape), difference.expand(shape))


def newton_cotes(steps: int) -> Tensor:
    """Weights on steps + 1 even samples of [0, 1]: Boole's rule, and 3/8 or Simpson on the rest."""
    weights = torch.zeros(steps + 1, dtype=torch.float64)
    start = 0
    while start < steps:
        steps_left = steps - start
        # Five steps are taken as three and two, since four would leave one for the trapezoid rule.
        panel = 3 if steps_left == 5 else min(steps_left, 4)
        rule = torch.tensor(_RULES[panel], dtype=torch.float64)
        weights[start : start + panel + 1] += rule * panel / rule.sum()
        start += panel
    return weights / steps
