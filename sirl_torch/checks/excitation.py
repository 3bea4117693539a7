"""What the training data could and could not show."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sirl_torch._base.algebra import conditioning, least_squares, rms, tiny
from sirl_torch.core.windows import Windows
from sirl_torch.nn.bases import small_polynomial
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.networks import is_large_quadratic
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.log import Log
from sirl_torch.sources.windows import opening_discount

_CELLS = 10  # along each state, in the grid that measures coverage
_MOST_TERMS = 60  # of the polynomial that stands for any feedback
_MOST_ROWS = 5000  # enough for these measures, and it bounds their work


@dataclass(frozen=True)
class Excitation:
    task: ProblemTask
    states: Tensor  # (N, n): a sample of the states that were visited
    # For each input, the share of it that is not a function of the state.
    independence: Tensor
    # Smallest over largest singular value of the regressors; None for deep networks.
    conditioning: float | None = None
    # How many times over the law could shrink the error in its worst direction, as an exponent.
    contraction: float | None = None
    noise: float | None = None  # of a log, relative to its states

    def movement(self) -> Tensor:
        """For each state, its root mean square over its size in the region."""
        return rms(self.states, 0) / self.task.region.scale

    def coverage(self) -> float:
        """The share of a grid that was visited, averaged over neighbouring state pairs."""
        region = self.task.region
        unit = (region.wrap(self.states) - region.low) / (region.high - region.low)
        cells = (_CELLS * unit).floor()
        shares = []
        for i in range(max(1, region.n_states - 1)):
            pair = cells[:, i : i + 2]
            pair = pair[((pair >= 0) & (pair < _CELLS)).all(-1)]
            shares.append(
                len((_CELLS * pair[:, 0] + pair[:, -1]).unique()) / _CELLS ** pair.shape[1]
            )
        return sum(shares) / len(shares)


def independence(task: ProblemTask, x: Tensor, u: Tensor) -> Tensor:
    """The share of each input that neither a polynomial in x nor the other inputs explain."""
    size = rms(u, 0).clamp_min(tiny(u))
    if task.input_limits is not None:  # saturation is feedback too, but no polynomial
        free = ((u > task.input_limits[:, 0]) & (u < task.input_limits[:, 1])).all(-1)
        x, u = (x[free], u[free]) if 2 * free.sum() > len(u) else (x, u)
    features = small_polynomial(x.shape[1], min(_MOST_TERMS, len(x) // 5)).to(x.device)(x)
    features = torch.cat([features, torch.ones_like(x[:, :1])], -1)
    left = u - features @ least_squares(features, u)
    others = [torch.cat([left[:, :j], left[:, j + 1 :]], -1) for j in range(u.shape[1])]
    if u.shape[1] > 1:
        fitted = [rest @ least_squares(rest, own) for rest, own in zip(others, left.T, strict=True)]
        left = left - torch.stack(fitted, -1)
    return rms(left, 0) / size


def of_samples(
    model: ProblemActorCritic, weights: Tensor, windows: Windows, x: Tensor, u: Tensor
) -> Excitation:
    """For a batch of windows, and states and inputs (N, ...) from the same data."""
    every, level = 1 + len(x) // _MOST_ROWS, None
    if is_large_quadratic(model):  # what superposition needs
        level = conditioning(windows.mean(torch.cat([windows.states, windows.inputs], -1)))
    elif model.linear:
        some = windows.select(
            slice(None, None, 1 + windows.size // max(_MOST_ROWS, 3 * len(weights)))
        )
        # Discounted, since a marginally stable loop has dependent regressors whatever the data.
        residual = model.on(some)
        level = conditioning(residual.linearise(weights, opening_discount(residual))[1])
    x, u = x[::every], u[::every]
    return Excitation(model.task, x, independence(model.task, x, u), level)


def of_online_run(
    model: ProblemActorCritic, states: Tensor, gram: Tensor, explored: Tensor, rate: float | None
) -> Excitation:
    """`gram` is the integral of the normalised regressor's outer product over the run."""
    share = explored.to(states)
    if not gram.numel():
        return Excitation(model.task, states, share)
    size = gram.diagonal().sqrt().clamp_min(tiny(gram))
    levels = torch.linalg.eigvalsh(gram / size.outer(size)).clamp_min(0)
    contraction = None if rate is None else rate * max(0.0, float(torch.linalg.eigvalsh(gram)[0]))
    return Excitation(
        model.task,
        states,
        share,
        float((levels[0] / levels[-1].clamp_min(1)).sqrt()),
        contraction,
    )


def of_log(log: Log) -> Excitation:
    """For a design on a model of the log."""
    x, u = (part[:: 1 + len(part) // _MOST_ROWS] for part in (log.data.states, log.data.inputs))
    return Excitation(log.task, x, independence(log.task, x, u), noise=0.0)
