"""Cutting trajectories into windows."""

import math

import torch
from torch import Tensor

from sirl_torch._base.algebra import rms, tiny
from sirl_torch._base.checks import affordable
from sirl_torch.core.regressor import Residual
from sirl_torch.core.windows import Windows, smooth_windows
from sirl_torch.sources.trajectories import Trajectories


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


OPENING = 4.0  # the first discount over the rate of the data; it must pass twice any growth


def data_rate(windows: Windows) -> float:
    """How fast the states move in the data, in 1/s."""
    x, span = windows.states, windows.quadrature.sum(-1) / windows.difference.clamp_min(0).sum(-1)
    size = rms(x.flatten(0, -2), 0).clamp_min(tiny(x))
    speeds = ((x[:, -1] - x[:, 0]) / span[:, None] / size).norm(dim=-1)
    rate = float(rms(speeds))
    return rate if rate > 0 else 1 / float(span.mean())


def opening_discount(residual: Residual) -> float:
    """A discount at which doing nothing is admissible, unless the plant is very unstable."""
    return residual.model.task.discount + OPENING * data_rate(residual.windows)
