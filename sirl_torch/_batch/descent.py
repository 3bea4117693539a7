"""Continuation in the discount for deep networks, under any optimiser."""

import math
from collections.abc import Generator, Iterator

import torch
from torch import Tensor

from sirl_torch._batch.optimizers import Objective, Optimizer
from sirl_torch._bellman.continuation import HEAVY_PADDING, Iterate, cost_padding, data_rate
from sirl_torch._bellman.model import Model
from sirl_torch._bellman.windows import Windows

# The path has whole-numbered stages: the discount falls to its target, and then the padding fades.
_UNDISCOUNTED, _LAST = 11, 17
_LAST_PADDING = 0.01
# A stage is solved at this residual, relative to the cost; the last one goes on to the end.
_TRACKED, _SOLVED = 3e-3, 3e-7
_SHORTEST_STRIDE = 0.25


def _stage(position: float, first: float) -> tuple[float, float]:
    """The discount above the target, in units of the data's rate, and the share of the padding."""
    excess = 16 * 0.55**position * min(1.0, max(0.0, _UNDISCOUNTED - position))
    faded = max(0.0, position - _UNDISCOUNTED) / (_LAST - _UNDISCOUNTED)
    return excess, first * (_LAST_PADDING / first) ** faded


def descend(
    model: Model,
    windows: Windows,
    weights: Tensor,
    optimizer: Optimizer,
    generator: torch.Generator,
    *,
    iterations: int,
    continuation: bool,
    crease: float | None,
) -> Iterator[Iterate]:
    """Yields after every step. The windows must be weighted so that their cost is about 1.

    Continuation may take two thirds of the iterations. A stage that is tracked early hands its
    share on. One that loses the root gets more, and is then tried again nearer the stage before;
    such repairs may take as many iterations again.
    """
    target, padding = model.problem.discount, cost_padding(model, windows)
    rate, step = data_rate(windows), optimizer.stepper(weights, generator)
    latest, done, spare = Iterate(weights, math.inf, math.inf), 0, iterations

    def improve(
        excess: float, share: float, most: int, enough: float
    ) -> Generator[Iterate, None, int]:
        nonlocal latest
        objective = Objective(model, windows, target + rate * excess, share * padding, crease)
        for taken in range(most):
            if math.isnan(latest.error) or (taken and latest.error < enough):
                return taken
            moved, loss = step(objective, latest.weights, (done + taken) / iterations)
            if not moved.isfinite().all():
                moved, loss = latest.weights, math.nan
            latest = Iterate(moved, objective.discount, loss**0.5)
            yield latest
        return most

    position, stride = -1.0, 1.0
    # Heavy padding would sharpen a crease, which an angle always brings, beyond any network.
    first = 1.0 if crease or model.problem.region.angles else HEAVY_PADDING
    while continuation and position < _LAST:
        anchor, trial = latest, min(position + stride, _LAST)
        (excess, share), left = _stage(trial, first), 2 * iterations / 3 - done
        planned = int(min(left, 1.5 * left / (_LAST + 1 - trial) + 0.5))
        tracked = _TRACKED * min(share, 1 + 0.1 * share)  # finer than the padding, or the cost
        taken = yield from improve(excess, share, planned, tracked)
        # Noise, a crease or a small network set a floor, which the stage before shows.
        acceptable = max(3 * tracked, 1.5 * anchor.error)
        if latest.error > acceptable:
            spare -= yield from improve(excess, share, min(spare, 2 * planned), acceptable)
        if latest.error > 2 * acceptable and stride > _SHORTEST_STRIDE and spare > taken:
            latest, stride, spare = anchor, stride / 2, spare - taken
        else:
            position, stride, done = trial, min(1.0, 2 * stride), done + taken
    yield from improve(0.0, 0.0, iterations - done, _SOLVED)
