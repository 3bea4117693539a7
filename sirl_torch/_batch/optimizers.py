"""Optimisers for networks that are not linear in their weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.algebra import gram, tiny
from sirl_torch._base.checks import affordable, count, positive
from sirl_torch._base.errors import InputError
from sirl_torch._bellman.model import Model, Residual
from sirl_torch._bellman.windows import Windows


@dataclass(frozen=True)
class Objective:
    """The mean loss of the residual at one discount.

    Where the optimal value has a crease, any smooth critic near it leaves a positive residual
    there, and squaring that would smear the crease. With `crease`, positive residuals past that
    size count only logarithmically.
    """

    model: Model
    windows: Windows
    discount: float
    offset: Tensor  # added to each window's residual
    crease: float | None = None

    def sample(self, size: int | None, generator: torch.Generator) -> "Objective":
        if size is None or size >= self.windows.size:
            return self
        rows = torch.randperm(self.windows.size, generator=generator)[:size]
        return replace(self, windows=self.windows.select(rows), offset=self.offset[rows])

    @property
    def _residual(self) -> Residual:
        return self.model.on(self.windows, reused=False)

    def error(self, weights: Tensor) -> Tensor:
        return self._residual.error(weights, self.discount, self.offset)

    def linearise(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        return self._residual.linearise(weights, self.discount, self.offset)

    def loss(self, error: Tensor) -> Tensor:
        if self.crease is None:
            return error.square().mean()
        softened = self.crease**2 * torch.log1p((error / self.crease).square())
        return torch.where(error > 0, softened, error.square()).mean()

    def influence(self, error: Tensor) -> Tensor:
        """Row weights whose least-squares problem has the gradient of `loss`."""
        if self.crease is None:
            return torch.ones_like(error)
        return (1 + (error.clamp_min(0) / self.crease).square()).rsqrt()


# Takes one step: (objective, weights, share of the run that is done) to (weights, loss).
Stepper = Callable[[Objective, Tensor, float], tuple[Tensor, float]]


class Optimizer:
    """`iterations` is the budget of a whole fit, continuation included."""

    def __init__(self, iterations: int) -> None:
        self.iterations = count("iterations", iterations, most=10**8)

    def stepper(self, weights: Tensor, generator: torch.Generator) -> Stepper:
        raise NotImplementedError


class _Damping:
    """The Levenberg-Marquardt search for a step that lowers the loss."""

    def __init__(self, like: Tensor) -> None:
        self.value, self.least = 1e-3, 10 * torch.finfo(like.dtype).eps

    def search(
        self, objective: Objective, weights: Tensor, loss: float, propose: Callable[[float], Tensor]
    ) -> tuple[Tensor, float]:
        for _ in range(12):
            trial = weights - propose(self.value)
            reached = float(objective.loss(objective.error(trial)))
            if reached < loss:
                self.value = max(self.value / 3, self.least)
                return trial, reached
            self.value = min(self.value * 4, 1e6)
        return weights, loss


class LevenbergMarquardt(Optimizer):
    """Damped Gauss-Newton steps with geodesic acceleration. Memory is quadratic in the weights."""

    def __init__(self, *, iterations: int = 130) -> None:
        super().__init__(iterations)

    def stepper(self, weights: Tensor, generator: torch.Generator) -> Stepper:
        affordable("optimizer", 4 * len(weights) ** 2, "use the matrix-free optimiser")
        damping, identity = _Damping(weights), torch.eye(len(weights)).to(weights)

        def step(objective: Objective, weights: Tensor, done: float) -> tuple[Tensor, float]:
            affordable(
                "optimizer", objective.windows.size * len(weights), "use the matrix-free one"
            )
            error, regressor = objective.linearise(weights)
            rows = objective.influence(error)
            jacobian = regressor.mul_(rows[:, None])
            normal = gram(jacobian)
            unit = normal.diagonal().mean().clamp_min(tiny(normal))

            def propose(level: float) -> Tensor:
                factor, _ = torch.linalg.cholesky_ex(normal + level * unit * identity)

                def solve(target: Tensor) -> Tensor:
                    return torch.cholesky_solve((target @ jacobian)[:, None], factor)[:, 0]

                # The loss has narrow curved valleys; the second derivative along the step bends
                # the step to follow them.
                velocity, h = solve(rows * error), 0.1
                ahead = rows * (objective.error(weights - h * velocity) - error)
                return velocity + solve((ahead / h + jacobian @ velocity) / h)

            return damping.search(objective, weights, float(objective.loss(error)), propose)

        return step


class MatrixFree(Optimizer):
    """Levenberg-Marquardt by conjugate gradients on `batch` windows a step.

    The Jacobian is never formed, so memory is linear in the weights.
    """

    def __init__(
        self, *, iterations: int = 120, inner_steps: int = 40, batch: int | None = 1024
    ) -> None:
        super().__init__(iterations)
        self.inner_steps = count("inner_steps", inner_steps)
        self.batch = None if batch is None else count("batch", batch)

    def stepper(self, weights: Tensor, generator: torch.Generator) -> Stepper:
        damping = _Damping(weights)

        @torch.enable_grad()
        def step(whole: Objective, weights: Tensor, done: float) -> tuple[Tensor, float]:
            objective, point = whole.sample(self.batch, generator), weights.clone().requires_grad_()
            raw = objective.error(point)
            error = objective.influence(raw.detach()) * raw
            # J'v is linear in v, so differentiating it in v gives Jv with no second forward pass.
            probe = error.detach().clone().requires_grad_()
            (gradient,) = torch.autograd.grad(error, point, probe, create_graph=True)

            def normal(direction: Tensor) -> Tensor:
                (moved,) = torch.autograd.grad(gradient, probe, direction, retain_graph=True)
                return torch.autograd.grad(error, point, moved, retain_graph=True)[0]

            downhill = gradient.detach()
            unit = downhill @ normal(downhill) / (downhill @ downhill).clamp_min(tiny(downhill))

            def propose(level: float) -> Tensor:
                return _conjugate_gradients(
                    lambda v: normal(v) + level * unit * v, downhill, self.inner_steps
                )

            with torch.no_grad():
                return damping.search(objective, weights, float(objective.loss(raw)), propose)

        return step


def _conjugate_gradients(apply: Callable[[Tensor], Tensor], target: Tensor, steps: int) -> Tensor:
    solution, left, direction = torch.zeros_like(target), target, target
    size = first = left @ left
    for _ in range(steps):
        if size <= 1e-12 * first:
            break
        image = apply(direction)
        length = size / (direction @ image)
        solution, left = solution + length * direction, left - length * image
        before, size = size, left @ left
        direction = left + size / before * direction
    return solution


class TorchOptimizer(Optimizer):
    """Any `torch.optim` optimiser, by class or by name; `options` go to its constructor.

    Its learning rate falls to `final_rate` of itself over the second half of the run.
    """

    def __init__(
        self,
        optimizer: str | Callable[..., torch.optim.Optimizer] = "Adam",
        *,
        iterations: int = 5000,
        batch: int | None = 256,
        final_rate: float = 0.01,
        **options: Any,
    ) -> None:
        super().__init__(iterations)
        make = getattr(torch.optim, optimizer, None) if isinstance(optimizer, str) else optimizer
        if not callable(make):
            raise InputError(
                "optimizer", f"torch.optim has no {optimizer!r}; try 'Adam' or 'LBFGS'"
            )
        self.make, self.options = make, options
        self.batch = None if batch is None else count("batch", batch)
        self.final_rate = positive("final_rate", final_rate)

    def stepper(self, weights: Tensor, generator: torch.Generator) -> Stepper:
        point = weights.clone().requires_grad_()
        try:
            optimizer = self.make([point], **self.options)
        except (TypeError, ValueError) as error:
            raise InputError("optimizer", f"{error}; check its options") from error
        (group,) = optimizer.param_groups
        rate = group["lr"]

        def step(whole: Objective, weights: Tensor, done: float) -> tuple[Tensor, float]:
            objective = whole.sample(self.batch, generator)
            group["lr"] = rate * self.final_rate ** max(0.0, 2 * done - 1)
            point.data.copy_(weights)

            @torch.enable_grad()
            def closure() -> float:
                loss = objective.loss(objective.error(point))
                (point.grad,) = torch.autograd.grad(loss, point)
                return float(loss.detach())

            loss = optimizer.step(closure)
            return point.detach().clone(), float(loss or 0.0)

        return step
