"""Cutting trajectories into the windows over which the Bellman residual is taken.

Measured samples may be noisy and unevenly spaced, and get the midpoint rule (`sampled_windows`).
Simulated samples are exact and evenly spaced, and get a rule of high order (`even_windows`).
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from sirl_torch._base.algebra import rms, tiny
from sirl_torch._base.checks import check_array_size
from sirl_torch.core.regressor import Residual
from sirl_torch.core.windows import Windows, smooth_windows
from sirl_torch.sources.trajectories import Trajectories

# Continuation starts at a discount of this many times `data_rate`. Doing nothing has a finite
# cost only if the discount exceeds twice the rate at which the plant's state grows.
OPENING_DISCOUNT_FACTOR = 4.0

# An input has switched if its jumps exceed this share of its size, and exceed rounding.
_SMALLEST_SWITCH = 1e-6


def collected_windows(data: Trajectories) -> Windows:
    """The windows of trajectories from `collect`, end to end as they were simulated."""
    steps = data.steps_per_window or 1
    starts = window_starts(data.first, steps, stride=steps)
    return cut_windows(data, starts, steps)


def window_starts(first: Tensor, steps: int, stride: int) -> Tensor:
    """The rows, `stride` apart, at which a window of `steps` starts and stays in one episode.

    `first`, (N,), marks the rows that begin an episode.
    """
    rows = torch.arange(len(first), device=first.device)
    episode = first.cumsum(0) - 1
    episode_begins = rows[first]
    episode_ends = torch.cat([episode_begins[1:], rows[-1:] + 1])
    on_stride = (rows - episode_begins[episode]) % stride == 0
    fits = rows + steps < episode_ends[episode]
    return rows[on_stride & fits]


def cut_windows(data: Trajectories, starts: Tensor, steps: int, *, taper: bool = False) -> Windows:
    """The windows of `steps` that begin at the rows `starts`. Only measured ones are tapered."""
    check_array_size(
        "window", len(starts) * steps * data.states.shape[1], "choose a shorter window"
    )
    rows = starts[:, None] + torch.arange(steps + 1, device=starts.device)
    states = data.states[rows]
    times = data.times[rows]
    start_inputs = data.inputs[rows[:, :-1]]
    end_inputs = data.inputs_before[rows[:, 1:]]
    if data.steps_per_window == steps:
        duration = times[:, -1] - times[:, 0]
        return even_windows(states, start_inputs, end_inputs, duration)
    mean_inputs = (start_inputs + end_inputs) / 2
    return sampled_windows(states, mean_inputs, times.diff(), taper=taper)


def sampled_windows(
    states: Tensor, inputs: Tensor, steps: Tensor, *, taper: bool = False
) -> Windows:
    """Windows on measured samples, by the midpoint rule.

    With h[k] the length of step k and w[k] its weight, the residual of a window is

        sum over k of w[k] (V(x[k+1]) - V(x[k]) + h[k] integrand((x[k] + x[k+1]) / 2, u[k])).

    For a linear plant this vanishes exactly at the optimum of its bilinear (Tustin) model, where
    the trapezoid rule leaves an error that an ill-conditioned fit magnifies. Since it is a sum of
    one-step residuals, a taper and uneven sampling add no error.

    Args:
        states: (..., K, n), the samples.
        inputs: (..., K - 1, m), the mean input of each step.
        steps: (..., K - 1), the length of each step in seconds.
        taper: Whether w is half a sine wave. Otherwise it is 1.

    Returns:
        Windows of 2 K - 1 points: the samples, with the midpoints between them.
    """
    n_steps = steps.shape[-1]
    step_weights = torch.ones(n_steps, dtype=states.dtype, device=states.device)
    if taper:
        step_centres = step_weights.cumsum(0) - 0.5
        step_weights = torch.sin(math.pi * step_centres / n_steps)

    # The integrand is read at the midpoints alone, so a zero goes before each and after the last.
    midpoint_weights = steps.to(states) * step_weights
    quadrature = pad(midpoint_weights.unsqueeze(-1), (1, 0)).flatten(-2)
    quadrature = pad(quadrature, (0, 1))

    # V is read at the samples alone. Sample k ends step k - 1, and begins step k.
    sample_weights = pad(step_weights, (1, 0)) - pad(step_weights, (0, 1))
    difference = pad(sample_weights.unsqueeze(-1), (0, 1)).flatten()[:-1]

    midpoints = (states[..., 1:, :] + states[..., :-1, :]) / 2
    inputs_at_samples = torch.cat([inputs, inputs[..., -1:, :]], -2)
    return Windows(
        states=_interleave(states, midpoints),
        inputs=_interleave(inputs_at_samples, inputs),
        quadrature=quadrature,
        difference=difference.expand_as(quadrature),
    )


def _interleave(at_samples: Tensor, at_midpoints: Tensor) -> Tensor:
    """Rows of (..., K, k) and of (..., K - 1, k) in turn: (..., 2 K - 1, k)."""
    pairs = torch.stack([at_samples[..., :-1, :], at_midpoints], -2).flatten(-3, -2)
    return torch.cat([pairs, at_samples[..., -1:, :]], -2)


def even_windows(states: Tensor, after: Tensor, before: Tensor, duration: Tensor) -> Windows:
    """Windows on simulated samples: a high-order rule, or the trapezoid where the input switches.

    Args:
        states: (..., K, n), evenly spaced.
        after: (..., K - 1, m), the input just after each sample but the last.
        before: (..., K - 1, m), the input just before each sample but the first.
        duration: (...), of each window in seconds.
    """
    inputs = torch.cat([after, before[..., -1:, :]], -2)
    smooth = smooth_windows(states, inputs, duration)

    jumps = (after[..., 1:, :] - before[..., :-1, :]).abs().sum((-1, -2))
    tolerance = max(_SMALLEST_SWITCH, 100 * torch.finfo(jumps.dtype).eps)
    switched = jumps > tolerance * after.abs().sum((-1, -2))
    if not switched.is_meta and not switched.any():
        return smooth

    # The residual is linear in the input, so a sample's two one-sided inputs may be averaged.
    adjacent_steps = torch.full_like(smooth.quadrature, 2.0)
    adjacent_steps[..., 0] = 1.0
    adjacent_steps[..., -1] = 1.0
    summed_inputs = pad(after, (0, 0, 0, 1)) + pad(before, (0, 0, 1, 0))
    mean_inputs = summed_inputs / adjacent_steps.unsqueeze(-1)
    n_steps = after.shape[-2]
    trapezoid = adjacent_steps * duration.to(states).unsqueeze(-1) / (2 * n_steps)
    return smooth._replace(
        inputs=torch.where(switched[..., None, None], mean_inputs, smooth.inputs),
        quadrature=torch.where(switched[..., None], trapezoid, smooth.quadrature),
    )


def data_rate(windows: Windows) -> float:
    """How fast the states move in the data, relative to their size, in 1/s."""
    x = windows.states
    # A window's weight scales both sums alike, so their ratio is in seconds.
    durations = windows.quadrature.sum(-1) / windows.difference.clamp_min(0).sum(-1)
    state_sizes = rms(x.flatten(0, -2), 0).clamp_min(tiny(x))
    velocities = (x[:, -1] - x[:, 0]) / durations[:, None]
    speed = float(rms((velocities / state_sizes).norm(dim=-1)))
    if speed > 0:
        return speed
    # Nothing moves, so the windows give the only time scale.
    return 1 / float(durations.mean())


def opening_discount(residual: Residual) -> float:
    """A discount at which doing nothing is admissible, unless the plant is very unstable."""
    return residual.networks.task.discount + OPENING_DISCOUNT_FACTOR * data_rate(residual.windows)
