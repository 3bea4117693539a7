"""The residual as a loss for networks that are not linear in their weights, and a step on it."""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from sirl_torch._base.algebra import gram, tiny

_BENDS = 5
_SINGLE = 1e-5  # the least damping under which single precision serves


class Loss(Protocol):
    def error(self, weights: Tensor) -> Tensor: ...
    def linearise(self, weights: Tensor) -> tuple[Tensor, Tensor]: ...
    def loss(self, error: Tensor) -> Tensor: ...
    def influence(self, error: Tensor) -> Tensor: ...


class Damping:
    """The Levenberg-Marquardt search for a step that lowers the loss."""

    def __init__(self, like: Tensor, value: float = 1e-3) -> None:
        self.value, self.least = value, 10 * torch.finfo(like.dtype).eps
        self.conditioning = 1.0  # of the latest step: its least Cholesky pivot over its largest

    def search(
        self, objective: Loss, weights: Tensor, loss: float, propose: Callable[[float], Tensor]
    ) -> tuple[Tensor, float]:
        for _ in range(12):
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
    wide = len(jacobian) < len(weights)  # the smaller of the two Gram matrices serves
    # Heavy damping hides the rounding of single precision, which is twice as fast.
    rough = jacobian.float() if damping.value > _SINGLE and len(weights) > 500 else jacobian
    normal = gram(rough.T if wide else rough).to(jacobian)
    unit = (normal.trace() / len(weights)).clamp_min(tiny(normal))

    def propose(level: float) -> Tensor:
        damped = normal.clone()
        damped.diagonal().add_(level * unit)
        factor, _ = torch.linalg.cholesky_ex(damped)
        damping.conditioning = float(factor.diagonal().min() / factor.diagonal().max())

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
        for _ in range(_BENDS):
            reached = objective.error(weights - step)
            if not (loss := float(objective.loss(reached))) < 0.98 * least:
                break
            best, least = step, loss
            step = velocity + solve(rows * (reached - error) + jacobian @ step)
        return best

    return damping.search(objective, weights, float(objective.loss(error)), propose)
