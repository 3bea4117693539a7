"""The residual as a loss for networks that are not linear in their weights, and a step on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from sirl_torch._base.algebra import gram, tiny
from sirl_torch._base.checks import affordable
from sirl_torch._bellman.continuation import cost_padding
from sirl_torch._bellman.model import Model
from sirl_torch._bellman.windows import Windows

_BENDS = 5
_SINGLE = 1e-5  # the least damping under which single precision serves
_CREASE, OUTLIER = 0.02, 0.25  # of a window's cost: where the loss of a residual, + and -, flattens


class Loss(Protocol):
    def error(self, weights: Tensor) -> Tensor: ...
    def linearise(self, weights: Tensor) -> tuple[Tensor, Tensor]: ...
    def loss(self, error: Tensor) -> Tensor: ...
    def influence(self, error: Tensor) -> Tensor: ...


def relative(model: Model, weights: Tensor, windows: Windows, floor: float = 0.0) -> Windows:
    """Each window over its own cost, so that values orders of magnitude apart count alike.

    `floor` is added to each cost, as a share of their mean.
    """
    windows, problem = windows.weighted(1 / windows.quadrature.sum(-1)), model.problem
    x = windows.states
    nu = model.policy(weights, x)
    mu = problem.clip(nu, x)
    # Far past a limit the actor's output is large, and its exact size does not matter.
    beyond = ((nu - mu) @ problem.cost.R * (windows.inputs - mu)).abs().sum(-1)
    size = windows.integrate(problem.cost.size(x, mu) + 2 * beyond)
    size = size + cost_padding(model, windows)
    # An error in the policy shows in proportion to the exploration.
    size = size.maximum(
        (size * windows.integrate(problem.cost.input_cost(windows.inputs - mu))).sqrt()
    )
    return windows.weighted(1 / (size + (floor + 1e-8) * size.mean() + tiny(size)))


@dataclass(frozen=True)
class Objective:
    """The mean Cauchy loss of the residual, on windows that are `relative`.

    Where the optimal value has a crease, any smooth critic near it leaves a positive residual, and
    squaring that would smear the crease. So positive residuals count only logarithmically from a
    smaller size, `crease`, than negative ones. With `moments`, (q, N), the errors are those q
    weighted sums of E.
    """

    model: Model
    windows: Windows
    crease: float | None = None
    moments: Tensor | None = None

    def sample(self, size: int | None, generator: torch.Generator) -> "Objective":
        if size is None or size >= self.windows.size or self.moments is not None:
            return self
        rows = torch.randperm(self.windows.size, generator=generator)[:size]
        return replace(self, windows=self.windows.select(rows))

    def error(self, weights: Tensor) -> Tensor:
        residual = self.model.on(self.windows, reused=False)
        return self._summed(residual.error(weights, self.model.problem.discount))

    def linearise(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        affordable("optimizer", self.windows.size * len(weights), "use the matrix-free one")
        residual = self.model.on(self.windows, reused=False)
        error, regressor = residual.linearise(weights, self.model.problem.discount)
        return self._summed(error), self._summed(regressor)

    def loss(self, error: Tensor) -> Tensor:
        scale = self._scale(error)
        return (scale.square() * torch.log1p((error / scale).square())).mean()

    def influence(self, error: Tensor) -> Tensor:
        """Row weights whose least-squares problem has the gradient of `loss`."""
        return (1 + (error / self._scale(error)).square()).rsqrt()

    def _summed(self, rows: Tensor) -> Tensor:
        return rows if self.moments is None else self.moments @ rows

    def _scale(self, error: Tensor) -> Tensor:
        rising = self.crease or (_CREASE if self.moments is None else OUTLIER)
        return torch.where(error > 0, rising, torch.full_like(error, OUTLIER))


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
