"""Damped Gauss-Newton steps on any least-squares loss, and the loop that takes them."""

import math
from collections.abc import Callable, Iterator
from typing import Protocol

import torch
from torch import Tensor

from sirl_torch._base.algebra import gram, tiny

_CORRECTIONS = 5  # of one step, for the curvature of the valley that it follows
_TRIES = 12  # at ever heavier damping, before a step is given up
_SINGLE = 1e-5  # the least damping under which single precision serves


class Loss(Protocol):
    def error(self, weights: Tensor) -> Tensor: ...
    def linearise(self, weights: Tensor) -> tuple[Tensor, Tensor]: ...
    def loss(self, error: Tensor) -> Tensor: ...
    def influence(self, error: Tensor) -> Tensor: ...
    def sample(self, size: int | None, generator: torch.Generator) -> "Loss": ...


# A stepper takes (loss, weights, share of the steps that is done), and gives the new weights,
# their loss, and what else there is to report of the step.
Step = tuple[Tensor, float, dict[str, float]]
Stepper = Callable[[Loss, Tensor, float], Step]


def descend(
    objective: Loss,
    weights: Tensor,
    stepper: Stepper,
    steps: int,
    enough: Callable[[float], bool] = lambda loss: False,
) -> Iterator[Step]:
    """Each step as it is taken, until the loss is low `enough`."""
    loss = math.inf
    for number in range(steps):
        if enough(loss):
            return
        weights, loss, measures = stepper(objective, weights, number / steps)
        if not weights.isfinite().all():
            return
        yield weights, loss, measures


class Damping:
    """The Levenberg-Marquardt search for a step that lowers the loss."""

    def __init__(self, like: Tensor, value: float = 1e-3) -> None:
        self.value, self.least = value, 10 * torch.finfo(like.dtype).eps
        self.measures: dict[str, float] = {}  # of the latest step

    def step(self, objective: Loss, weights: Tensor, done: float) -> Step:
        """The `Stepper` of Levenberg and Marquardt."""
        moved, loss = gauss_newton_step(objective, weights, self)
        return moved, loss, {"damping": self.value, **self.measures}

    def search(
        self, objective: Loss, weights: Tensor, loss: float, propose: Callable[[float], Tensor]
    ) -> tuple[Tensor, float]:
        for _ in range(_TRIES):
            trial = weights - propose(self.value)
            reached = float(objective.loss(objective.error(trial)))
            if reached < loss:
                self.value = max(self.value / 3, self.least)
                return trial, reached
            self.value = min(self.value * 4, 1e6)
        return weights, loss


def gauss_newton_step(objective: Loss, weights: Tensor, damping: Damping) -> tuple[Tensor, float]:
    """One damped step with geodesic acceleration, and the loss after it."""
    error, regressor = objective.linearise(weights)
    rows = objective.influence(error)
    jacobian = regressor.mul_(rows[:, None]).nan_to_num_(0.0, 0.0, 0.0)
    damping.measures["regressor_norm"] = float(jacobian.norm()) / len(jacobian) ** 0.5
    damping.measures["gradient_norm"] = float(((rows * error) @ jacobian).norm()) / len(jacobian)
    wide = len(jacobian) < len(weights)  # the smaller of the two Gram matrices serves
    # Heavy damping hides the rounding of single precision, which is twice as fast.
    rough = jacobian.float() if damping.value > _SINGLE and len(weights) > 500 else jacobian
    normal = gram(rough.T if wide else rough).to(jacobian)
    unit = (normal.trace() / len(weights)).clamp_min(tiny(normal))

    def propose(level: float) -> Tensor:
        damped = normal.clone()
        damped.diagonal().add_(level * unit)
        factor, _ = torch.linalg.cholesky_ex(damped)
        damping.measures["conditioning"] = float(factor.diagonal().min() / factor.diagonal().max())

        def solve(target: Tensor) -> Tensor:
            if wide:
                return torch.cholesky_solve(target[:, None], factor)[:, 0] @ jacobian
            return torch.cholesky_solve((target @ jacobian)[:, None], factor)[:, 0]

        # The loss has narrow curved valleys. What the linear model misses along the step is solved
        # for too, which bends the step to follow them.
        velocity, h = solve(rows * error), 0.1
        ahead = rows * (objective.error(weights - h * velocity) - error)
        step = best = velocity + solve((ahead / h + jacobian @ velocity) / h)
        least = math.inf
        for _ in range(_CORRECTIONS):
            reached = objective.error(weights - step)
            if not (loss := float(objective.loss(reached))) < 0.98 * least:
                break
            best, least = step, loss
            step = velocity + solve(rows * (reached - error) + jacobian @ step)
        return best

    return damping.search(objective, weights, float(objective.loss(error)), propose)
