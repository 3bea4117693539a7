"""Optimisers for networks that are not linear in their weights."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny
from sirl_torch._base.checks import affordable, count, positive
from sirl_torch._base.errors import InputError
from sirl_torch.algorithms.optimizers.gauss_newton import Damping, Loss, Step, Stepper

MOST_FOR_DENSE = 3000  # weights, past which a Jacobian takes too much time and memory


class Optimizer:
    """`iterations` is for a round on fixed data; one that follows paths takes a sixth of it."""

    def __init__(self, iterations: int) -> None:
        self.iterations = count("iterations", iterations, most=10**8)

    def stepper(self, weights: Tensor, generator: torch.Generator) -> Stepper:
        raise NotImplementedError


class LevenbergMarquardt(Optimizer):
    """Damped Gauss-Newton steps with geodesic acceleration. Memory is quadratic in the weights.

    Args:
        iterations: Steps in a round on fixed data.

    Examples:
        >>> optimizer = sirl.LevenbergMarquardt(iterations=60)
    """

    def __init__(self, *, iterations: int = 130) -> None:
        super().__init__(iterations)

    def stepper(self, weights: Tensor, generator: torch.Generator) -> Stepper:
        affordable("optimizer", 4 * len(weights) ** 2, "use the matrix-free optimiser")
        return Damping(weights).step


class MatrixFree(Optimizer):
    """Levenberg-Marquardt by conjugate gradients on `batch` windows a step.

    The Jacobian is never formed, so memory is linear in the weights.

    Args:
        iterations: Steps in a round on fixed data.
        inner_steps: Of conjugate gradients, in each step.
        batch: Windows in each step; None is all.

    Examples:
        >>> optimizer = sirl.MatrixFree(batch=512)
    """

    def __init__(
        self, *, iterations: int = 120, inner_steps: int = 40, batch: int | None = 1024
    ) -> None:
        super().__init__(iterations)
        self.inner_steps = count("inner_steps", inner_steps)
        self.batch = None if batch is None else count("batch", batch)

    def stepper(self, weights: Tensor, generator: torch.Generator) -> Stepper:
        damping = Damping(weights)

        @torch.enable_grad()
        def step(whole: Loss, weights: Tensor, done: float) -> Step:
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
                found = damping.search(objective, weights, float(objective.loss(raw)), propose)
            return *found, {"damping": damping.value}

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

    Args:
        optimizer: A class of `torch.optim`, or its name.
        iterations: Steps in a round on fixed data.
        batch: Windows in each step; None is all.
        final_rate: The last learning rate over the first.
        **options: For its constructor.

    Examples:
        >>> optimizer = sirl.TorchOptimizer("Adam", lr=1e-2)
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

        def step(whole: Loss, weights: Tensor, done: float) -> Step:
            objective = whole.sample(self.batch, generator)
            group["lr"] = rate * self.final_rate ** max(0.0, 2 * done - 1)
            point.data.copy_(weights)

            @torch.enable_grad()
            def closure() -> float:
                loss = objective.loss(objective.error(point))
                (point.grad,) = torch.autograd.grad(loss, point)
                return float(loss.detach())

            loss = optimizer.step(closure)
            return point.detach().clone(), float(loss or 0.0), {}

        return step
