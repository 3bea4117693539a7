"""The uncertainty of an estimate, by a bootstrap over stretches of the log."""

import torch
from torch import Tensor

from sirl_torch._base.algebra import column_scale, orthonormal
from sirl_torch._base.randomness import stream

_RESAMPLES = 400


def step_and_scatter(
    error: Tensor, regressor: Tensor, stretch: Tensor, instruments: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The Gauss-Newton step, (N,), and how it scatters under resampling, (resamples, N).

    Whole stretches are resampled, because neighbouring windows share noise. Each resample is
    solved by one linearised step.
    """
    fitted = regressor
    if instruments is not None:
        span = orthonormal(instruments)
        fitted = span @ (span.T @ regressor)
    scale = column_scale(fitted)
    solver = torch.linalg.pinv(fitted / scale) / scale[:, None]
    step = solver @ error
    _, part = torch.unique(stretch, return_inverse=True)
    parts = int(part.max()) + 1
    pulls = solver.new_zeros(parts, len(step)).index_add(
        0, part, (solver * (error - regressor @ step)).T
    )
    drawn = torch.randint(parts, (_RESAMPLES, parts), generator=stream(0, "bootstrap"))
    # With few stretches the fit absorbs part of each one's noise, and the scatter is itself
    # uncertain: the jackknife's factor, and the deviation of Student's distribution.
    few = max(parts, 5)
    widening = few / (few - 1) * ((few - 1) / (few - 3)) ** 0.5
    return -step, widening * (pulls[drawn].sum(1) - pulls.sum(0))
