"""Windows: stretches of trajectory with the weights that integrate over them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.checks import affordable
from sirl_torch.sources.trajectories import Trajectories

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


def sampled_windows(
    states: Tensor, inputs: Tensor, steps: Tensor, *, taper: bool = False
) -> Windows:
    """Windows on measured samples, with the mean input (..., K - 1, m) and length of each step.

    V is read at the samples and the integrand halfway between them. For a linear plant this makes
    the residual vanish exactly at the optimum of its bilinear (Tustin) model, where the trapezoid
    rule leaves an error that an ill-conditioned fit magnifies. A window is a weighted sum of
    one-step residuals, so a taper and uneven sampling add no error of their own.
    """
    size, pad = steps.shape[-1], torch.nn.functional.pad
    shape = torch.ones(size, dtype=states.dtype, device=states.device)
    if taper:
        shape = torch.sin(math.pi * (shape.cumsum(0) - 0.5) / size)

    def woven(at_samples: Tensor, between: Tensor) -> Tensor:
        pairs = torch.stack([at_samples[..., :-1, :], between], -2).flatten(-3, -2)
        return torch.cat([pairs, at_samples[..., -1:, :]], -2)

    quadrature = pad(pad((steps.to(states) * shape).unsqueeze(-1), (1, 0)).flatten(-2), (0, 1))
    difference = pad((pad(shape, (1, 0)) - pad(shape, (0, 1))).unsqueeze(-1), (0, 1)).flatten()
    return Windows(
        woven(states, (states[..., 1:, :] + states[..., :-1, :]) / 2),
        woven(torch.cat([inputs, inputs[..., -1:, :]], -2), inputs),
        quadrature,
        difference[:-1].expand_as(quadrature),
    )


def window_starts(first: Tensor, steps: int, stride: int) -> Tensor:
    """Rows at which a window of `steps` starts and crosses no row that is marked `first`."""
    rows, segment = torch.arange(len(first), device=first.device), first.cumsum(0) - 1
    begins = rows[first]
    ends = torch.cat([begins[1:], rows[-1:] + 1])
    return rows[((rows - begins[segment]) % stride == 0) & (rows + steps < ends[segment])]


def cut(data: Trajectories, starts: Tensor, steps: int, *, taper: bool = False) -> Windows:
    """The windows of `steps` that begin at the rows `starts`."""
    affordable("window", len(starts) * steps * data.states.shape[1], "choose a shorter window")
    rows = starts[:, None] + torch.arange(steps + 1, device=starts.device)
    states, times = data.states[rows], data.times[rows]
    after, before = data.inputs[rows[:, :-1]], data.inputs_before[rows[:, 1:]]
    if data.steps_per_window != steps:
        return sampled_windows(states, (after + before) / 2, times.diff(), taper=taper)
    return even_windows(states, after, before, times[:, -1] - times[:, 0])


def even_windows(states: Tensor, after: Tensor, before: Tensor, duration: Tensor) -> Windows:
    """Simulated windows: a high-order rule, or the trapezoid where the input switches inside."""
    smooth = smooth_windows(states, torch.cat([after, before[..., -1:, :]], -2), duration)
    jumps = (after[..., 1:, :] - before[..., :-1, :]).abs().sum((-1, -2))
    switched = jumps > max(1e-6, 100 * torch.finfo(jumps.dtype).eps) * after.abs().sum((-1, -2))
    if not switched.is_meta and not switched.any():
        return smooth
    # The residual is linear in the input, so a sample's two one-sided inputs may be averaged.
    pad, sides = torch.nn.functional.pad, torch.full_like(smooth.quadrature, 2.0)
    sides[..., 0] = sides[..., -1] = 1.0
    inputs = (pad(after, (0, 0, 0, 1)) + pad(before, (0, 0, 1, 0))) / sides.unsqueeze(-1)
    quadrature = sides * duration.to(states).unsqueeze(-1) / (2 * after.shape[-2])
    return smooth._replace(
        inputs=torch.where(switched[..., None, None], inputs, smooth.inputs),
        quadrature=torch.where(switched[..., None], quadrature, smooth.quadrature),
    )


def collected_windows(data: Trajectories) -> Windows:
    """The windows of trajectories from `collect`."""
    steps = data.steps_per_window or 1
    return cut(data, window_starts(data.first, steps, steps), steps)
