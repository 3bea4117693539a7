"""The uncertainty of an estimate from a log, by a block bootstrap over its stretches."""

import torch
from torch import Tensor

from sirl_torch._base.algebra import column_scale, orthonormal
from sirl_torch._base.randomness import stream

_RESAMPLES = 400


def step_and_scatter(
    error: Tensor, regressor: Tensor, stretch: Tensor, instruments: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The Gauss-Newton step in p weights, and how it scatters when the log is resampled.

    Whole stretches are resampled, because neighbouring windows share noise. No resample is solved
    anew: to first order, it moves the step by the summed influence of the stretches that it draws.

    Args:
        error: (N,), the residual of each window.
        regressor: (N, p), its gradient in the weights.
        stretch: (N,), the stretch of the log that each window lies in.
        instruments: (N, q). With them the step is that of two-stage least squares.

    Returns:
        The step, (p,), and each resample's deviation from it, (resamples, p).
    """
    estimator = _estimator(regressor, instruments)
    weight_error = estimator @ error
    remaining_error = error - regressor @ weight_error
    window_influence = (estimator * remaining_error).T

    # The stretches are numbered anew, since some may hold no window.
    _, stretch = torch.unique(stretch, return_inverse=True)
    n_stretches = int(stretch.max()) + 1
    influence = estimator.new_zeros(n_stretches, len(weight_error))
    influence = influence.index_add(0, stretch, window_influence)

    drawn = torch.randint(n_stretches, (_RESAMPLES, n_stretches), generator=stream(0, "bootstrap"))
    scatter = influence[drawn].sum(1) - influence.sum(0)
    return -weight_error, _small_sample_factor(n_stretches) * scatter


def _estimator(regressor: Tensor, instruments: Tensor | None) -> Tensor:
    """The matrix, (p, N), that maps the residuals to the error in the weights that they imply."""
    if instruments is not None:
        # Only the part of the regressor that the instruments predict is free of the noise.
        basis = orthonormal(instruments)
        regressor = basis @ (basis.T @ regressor)
    scale = column_scale(regressor)
    return torch.linalg.pinv(regressor / scale) / scale[:, None]


def _small_sample_factor(n_stretches: int) -> float:
    """The factor by which the scatter of few stretches understates the uncertainty."""
    # The formula needs more than three stretches, and grows without bound near there.
    count = max(n_stretches, 5)
    # The fit absorbs part of each stretch's noise, which the jackknife's factor makes up for.
    jackknife = count / (count - 1)
    # The scatter is itself uncertain, so the estimate follows Student's distribution.
    student_deviation = ((count - 1) / (count - 3)) ** 0.5
    return jackknife * student_deviation
