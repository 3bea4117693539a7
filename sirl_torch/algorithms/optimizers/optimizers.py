"""The optimisers that `fit` can be given, for networks that are not linear in their weights."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny
from sirl_torch._base.checks import check_array_size, count, positive
from sirl_torch._base.errors import InputError
from sirl_torch.algorithms.optimizers.gauss_newton import Damping, Loss, Step, Stepper

# Past this many weights, a dense Jacobian takes too much time and memory.
MOST_FOR_DENSE = 3000

_MOST_ITERATIONS = 10**8
# Conjugate gradients stop once their squared residual has fallen to this share of the first.
_SQUARED_TOLERANCE = 1e-12


class Optimizer(ABC):
    """A way to lower the loss of the Bellman residual over the weights of critic and actor.

    A subclass writes `stepper`. The optimiser holds only settings, so one can serve many fits.

    Args:
        iterations: The steps in a round on fixed data. Data that are soon replaced get fewer: a
            round that follows paths takes a sixth of them.

    Examples:
        >>> class GaussNewton(sirl.Optimizer):
        ...     def stepper(self, weights, generator):
        ...         def step(objective, weights, fraction_done):
        ...             error, jacobian = objective.linearise(weights)
        ...             weights = weights - torch.linalg.pinv(jacobian) @ error
        ...             loss = objective.loss(objective.error(weights))
        ...             return weights, float(loss), {}
        ...
        ...         return step
        >>> fitted = sirl.fit(problem, optimizer=GaussNewton(iterations=10))
        >>> print(fitted.verdict)
        converged
    """

    def __init__(self, iterations: int) -> None:
        self.iterations = count("iterations", iterations, most=_MOST_ITERATIONS)

    @abstractmethod
    def stepper(self, weights: Tensor, generator: torch.Generator) -> Stepper:
        """Begin a descent, and return the function that takes each of its steps.

        This is called anew for each set of windows. What must last from one step to the next,
        such as a momentum, belongs to the returned function and not to `self`.

        That function is called as `step(objective, weights, fraction_done)`. It must not change
        `weights` in place. Gradients may be switched off, so use autograd under
        `torch.enable_grad()`. `fraction_done` is the share of this descent's steps that have been
        taken, for a schedule. The `objective` has five methods, for N errors:

        - `error(weights)`: the errors, (N,), which autograd can differentiate.
        - `linearise(weights)`: the errors, and their Jacobian, (N, n_weights).
        - `loss(error)`: the scalar to minimise, a mean square in which outliers count less.
        - `influence(error)`: a factor for each error and its row of the Jacobian, (N,), with which
          least squares has the gradient of `loss`.
        - `sample(size, generator)`: the same objective on a random batch of `size` windows.

        Args:
            weights: (n_weights,), where the descent starts: the critic's, and then the actor's.
            generator: The source of every random draw, so that the run's seed fixes them.

        Returns:
            The function `step`. It returns the new weights, (n_weights,), their loss as a float,
            and a dict of any further floats, which callbacks get as the metrics `fit/<name>`. The
            descent ends early if the loss is low enough, or if the weights are not finite.
        """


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
        # A step holds several matrices of the size of J'J at once.
        check_array_size("optimizer", 4 * len(weights) ** 2, "use the matrix-free optimiser")
        return Damping(weights).step


class MatrixFree(Optimizer):
    """Levenberg-Marquardt by conjugate gradients on `batch` windows a step.

    The Jacobian is never formed, so memory is linear in the weights.

    Args:
        iterations: Steps in a round on fixed data.
        inner_steps: The most steps of conjugate gradients in each of those.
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
        def step(objective: Loss, weights: Tensor, fraction_done: float) -> Step:
            batch = objective.sample(self.batch, generator)
            equations = _NormalEquations(batch, weights, self.inner_steps)
            with torch.no_grad():
                loss = float(batch.loss(equations.error))
                weights, loss = damping.search(batch, weights, loss, equations.solve)
            return Step(weights, loss, {"damping": damping.value})

        return step


class _NormalEquations:
    """(J'J + lambda I) step = J'e at `weights`, with J known only through autograd's products.

    As in the dense step, each error and its row of J are multiplied by the error's influence.
    """

    def __init__(self, objective: Loss, weights: Tensor, most_steps: int) -> None:
        self.most_steps = most_steps
        self._weights = weights.clone().requires_grad_()
        self.error = objective.error(self._weights)
        self._weighted_error = objective.influence(self.error.detach()) * self.error

        # J'v is linear in v, so differentiating it in v gives products with J, and no second
        # forward pass is needed. At v = e it is also the right-hand side.
        self._v = self._weighted_error.detach().clone().requires_grad_()
        (self._transposed_product,) = torch.autograd.grad(
            self._weighted_error, self._weights, self._v, create_graph=True
        )
        self.gradient = self._transposed_product.detach()

        # The trace of J'J is not known here, so the damping is relative to J'J along the gradient.
        squared_norm = (self.gradient @ self.gradient).clamp_min(tiny(self.gradient))
        self.damping_unit = self.gradient @ self._gram_times(self.gradient) / squared_norm

    def _gram_times(self, direction: Tensor) -> Tensor:
        """J'J direction, as J'(J direction)."""
        (error_change,) = torch.autograd.grad(
            self._transposed_product, self._v, direction, retain_graph=True
        )
        (product,) = torch.autograd.grad(
            self._weighted_error, self._weights, error_change, retain_graph=True
        )
        return product

    def solve(self, damping: float) -> Tensor:
        """The step to subtract from the weights, at this damping."""

        def damped_gram_times(direction: Tensor) -> Tensor:
            return self._gram_times(direction) + damping * self.damping_unit * direction

        return _conjugate_gradients(damped_gram_times, self.gradient, self.most_steps)


def _conjugate_gradients(
    matrix_times: Callable[[Tensor], Tensor], target: Tensor, most_steps: int
) -> Tensor:
    """An approximate solution of A z = target, for a positive definite A given by its products."""
    solution = torch.zeros_like(target)
    residual = target
    direction = target
    squared_residual = residual @ residual
    tolerance = _SQUARED_TOLERANCE * squared_residual
    for _ in range(most_steps):
        if squared_residual <= tolerance:
            break
        product = matrix_times(direction)
        step_length = squared_residual / (direction @ product)
        solution = solution + step_length * direction
        residual = residual - step_length * product
        previous_squared_residual = squared_residual
        squared_residual = residual @ residual
        direction = residual + squared_residual / previous_squared_residual * direction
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
        self.make = make
        self.options = options
        self.batch = None if batch is None else count("batch", batch)
        self.final_rate = positive("final_rate", final_rate)

    def stepper(self, weights: Tensor, generator: torch.Generator) -> Stepper:
        # A torch optimiser changes its parameter in place, so it gets a copy of the weights.
        parameter = weights.clone().requires_grad_()
        try:
            optimizer = self.make([parameter], **self.options)
        except (TypeError, ValueError) as error:
            raise InputError("optimizer", f"{error}; check its options") from error
        (settings,) = optimizer.param_groups
        first_learning_rate = settings["lr"]

        def step(objective: Loss, weights: Tensor, fraction_done: float) -> Step:
            batch = objective.sample(self.batch, generator)
            fraction_of_second_half = max(0.0, 2 * fraction_done - 1)
            settings["lr"] = first_learning_rate * self.final_rate**fraction_of_second_half
            parameter.data.copy_(weights)

            @torch.enable_grad()
            def evaluate_loss_and_gradient() -> float:
                loss = batch.loss(batch.error(parameter))
                (parameter.grad,) = torch.autograd.grad(loss, parameter)
                return float(loss.detach())

            # torch returns the loss from before the step. A user's class may return None.
            loss = optimizer.step(evaluate_loss_and_gradient)
            return Step(parameter.detach().clone(), float(loss or 0.0), {})

        return step
