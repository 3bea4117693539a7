"""Continuation in the discount for deep networks, under any optimiser."""

from collections.abc import Iterator

import torch
from torch import Tensor

from sirl_torch._bellman.model import Model
from sirl_torch._bellman.windows import Windows
from sirl_torch._learning.continuation import Iterate, cost_padding, data_rate
from sirl_torch._learning.optimizers import Objective, Optimizer

# Discounts above the target, in units of the data's rate, then the shares of the padding.
_DISCOUNTS = [16 * 0.6**k for k in range(13)]
_PADDINGS = [1.0, 0.3, 0.1, 0.03, 0.01]
# A stage is solved at this residual, relative to the cost; the last one goes on to the end.
_TRACKED, _SOLVED = 3e-3, 3e-7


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
    share on, so the effort goes to the discounts at which the solution changes fast.
    """
    target, padding = model.problem.discount, cost_padding(model, windows)
    rate = data_rate(windows)
    stages = [(target + rate * excess, 1.0) for excess in _DISCOUNTS]
    stages = (stages + [(target, share) for share in _PADDINGS]) if continuation else []
    step, done = optimizer.stepper(weights, generator), 0
    for number, (discount, share) in enumerate([*stages, (target, 0.0)]):
        objective = Objective(model, windows, discount, share * padding, crease)
        budget, enough = iterations - done, _SOLVED
        if share:
            left = 2 * iterations / 3 - done
            budget, enough = (
                int(min(left, 1.5 * left / (len(stages) - number) + 0.5)),
                _TRACKED * share,
            )
        for _ in range(budget):
            before, (weights, loss) = weights, step(objective, weights, done / iterations)
            if not weights.isfinite().all():
                yield Iterate(before, discount, float("nan"))
                return
            done += 1
            yield Iterate(weights, discount, loss**0.5)
            if loss < enough**2:
                break
