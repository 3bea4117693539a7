"""Damped Gauss-Newton steps on any least-squares loss, and the loop that takes any steps.

With errors e and their Jacobian J in the weights w, a Levenberg-Marquardt step is

    w <- w - (J'J + lambda I)^-1 J'e

The damping lambda is raised until the step lowers the loss, and is lowered again once it has.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from sirl_torch._base.algebra import gram, tiny

# The damping is divided by the first after a step that lowers the loss, and multiplied by the
# second after one that does not.
_DAMPING_DECREASE = 3
_DAMPING_INCREASE = 4
_MOST_DAMPING = 1e6
# A step is given up after this many tries at ever heavier damping.
_MOST_TRIES = 12

# The errors' second derivative along a step is a finite difference over this share of the step.
_DIFFERENCE_STEP = 0.1
# A step is corrected at most this often, and only while each correction brings the loss below this
# share of what it was.
_MOST_CORRECTIONS = 5
_WORTHWHILE_LOSS_RATIO = 0.98

# J'J takes half the time in single precision. It is formed so for more weights than this, under a
# damping that is heavy enough to hide the rounding.
_SINGLE_PRECISION_WEIGHTS = 500
_SINGLE_PRECISION_DAMPING = 1e-5


class Loss(Protocol):
    """A loss that is a function of N errors, which depend on a vector of weights."""

    def error(self, weights: Tensor) -> Tensor:
        """The errors, (N,), at weights (n_weights,). Autograd can differentiate them."""

    def linearise(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The errors, (N,), and their Jacobian, (N, n_weights), which the caller may overwrite."""

    def loss(self, error: Tensor) -> Tensor:
        """The scalar loss of these errors: their mean square, or a robust form of it."""

    def influence(self, error: Tensor) -> Tensor:
        """A factor for each error, (N,), with which least squares has the gradient of `loss`."""

    def sample(self, size: int | None, generator: torch.Generator) -> "Loss":
        """The same loss on a random batch of `size` errors. None takes all of them."""


class Step(NamedTuple):
    """The weights after one step, their loss, and what else there is to report of it, by name."""

    weights: Tensor
    loss: float
    measures: dict[str, float]


# A function of the loss, the present weights and the share of the steps that is done. It returns a
# `Step`, or a plain tuple of the same three things.
Stepper = Callable[[Loss, Tensor, float], tuple[Tensor, float, dict[str, float]]]


def descend(
    objective: Loss,
    weights: Tensor,
    stepper: Stepper,
    steps: int,
    enough: Callable[[float], bool] = lambda loss: False,
) -> Iterator[Step]:
    """Take up to `steps` steps from `weights`, and yield each as it is taken.

    The descent ends early once the loss is low `enough`, or if the weights stop being finite.
    """
    loss = math.inf
    for number in range(steps):
        if enough(loss):
            return
        weights, loss, measures = stepper(objective, weights, number / steps)
        if not weights.isfinite().all():
            return
        yield Step(weights, loss, measures)


class Damping:
    """The damping of Levenberg and Marquardt, which adapts from one step to the next.

    `value` is lambda over the typical size of J'J. It never falls below `least`, which starts at
    the rounding of the dtype of `weights`.
    """

    def __init__(self, weights: Tensor, value: float = 1e-3) -> None:
        self.value = value
        self.least = 10 * torch.finfo(weights.dtype).eps

    def step(self, objective: Loss, weights: Tensor, fraction_done: float) -> Step:
        """One Levenberg-Marquardt step with geodesic acceleration. This method is a `Stepper`."""
        linearisation = _Linearisation(objective, weights, self.value)
        loss = float(objective.loss(linearisation.error))
        weights, loss = self.search(objective, weights, loss, linearisation.propose)
        return Step(weights, loss, {"damping": self.value, **linearisation.measures})

    def search(
        self, objective: Loss, weights: Tensor, loss: float, propose: Callable[[float], Tensor]
    ) -> tuple[Tensor, float]:
        """Raise the damping until a step lowers `loss`, and return the new weights and their loss.

        `propose(damping)` gives the step to subtract. If no try succeeds, the weights stay.
        """
        for _ in range(_MOST_TRIES):
            trial_weights = weights - propose(self.value)
            trial_loss = float(objective.loss(objective.error(trial_weights)))
            if trial_loss < loss:
                self.value = max(self.value / _DAMPING_DECREASE, self.least)
                return trial_weights, trial_loss
            self.value = min(self.value * _DAMPING_INCREASE, _MOST_DAMPING)
        return weights, loss


class _Linearisation:
    """The errors as a linear function of the weights near `weights`, and the steps that it gives.

    Each row of the Jacobian is multiplied by its error's influence, so that least squares on it
    descends a robust loss too. `damping` is the least that `propose` will be asked for.
    """

    def __init__(self, objective: Loss, weights: Tensor, damping: float) -> None:
        self.objective = objective
        self.weights = weights
        self.error, jacobian = objective.linearise(weights)
        self.influence = objective.influence(self.error)
        self.jacobian = jacobian.mul_(self.influence[:, None]).nan_to_num_(0.0, 0.0, 0.0)
        n_errors, n_weights = self.jacobian.shape

        # With fewer errors than weights, JJ' is smaller than J'J and gives the same step.
        self.is_underdetermined = n_errors < n_weights
        self.gram = self._gram_matrix(damping)
        self.damping_unit = (self.gram.trace() / n_weights).clamp_min(tiny(self.gram))

        gradient = (self.influence * self.error) @ self.jacobian
        self.measures = {
            "regressor_norm": float(self.jacobian.norm()) / n_errors**0.5,
            "gradient_norm": float(gradient.norm()) / n_errors,
        }

    def _gram_matrix(self, damping: float) -> Tensor:
        matrix = self.jacobian
        if damping > _SINGLE_PRECISION_DAMPING and len(self.weights) > _SINGLE_PRECISION_WEIGHTS:
            matrix = matrix.float()
        if self.is_underdetermined:
            matrix = matrix.T
        return gram(matrix).to(self.jacobian)

    def propose(self, damping: float) -> Tensor:
        """The step to subtract from the weights, at this damping.

        The loss has narrow curved valleys, which a straight Gauss-Newton step soon leaves. So what
        the linearisation misses along the step is solved for too.
        """
        factor = self._factorise(damping)
        velocity = self._solve(factor, self.influence * self.error)
        acceleration = self._solve(factor, self._curvature_along(velocity))
        return self._corrected(velocity + acceleration, velocity, factor)

    def _factorise(self, damping: float) -> Tensor:
        """The Cholesky factor of the damped Gram matrix."""
        damped = self.gram.clone()
        damped.diagonal().add_(damping * self.damping_unit)
        # If this fails, the step is a bad one, and the search then raises the damping.
        factor, _ = torch.linalg.cholesky_ex(damped)
        pivots = factor.diagonal()
        self.measures["conditioning"] = float(pivots.min() / pivots.max())
        return factor

    def _solve(self, factor: Tensor, errors: Tensor) -> Tensor:
        """(J'J + lambda I)^-1 J' errors, which equals J' (JJ' + lambda I)^-1 errors."""
        if self.is_underdetermined:
            return torch.cholesky_solve(errors[:, None], factor)[:, 0] @ self.jacobian
        return torch.cholesky_solve((errors @ self.jacobian)[:, None], factor)[:, 0]

    def _curvature_along(self, step: Tensor) -> Tensor:
        """The second-order term, (N,), of the change in the errors over `step`."""
        nearby_error = self.objective.error(self.weights - _DIFFERENCE_STEP * step)
        mean_slope = self.influence * (nearby_error - self.error) / _DIFFERENCE_STEP
        return (mean_slope + self.jacobian @ step) / _DIFFERENCE_STEP

    def _corrected(self, step: Tensor, velocity: Tensor, factor: Tensor) -> Tensor:
        """The best of `step` and its corrections for the errors that it really reaches."""
        best_step = step
        best_loss = math.inf
        for _ in range(_MOST_CORRECTIONS):
            new_error = self.objective.error(self.weights - step)
            loss = float(self.objective.loss(new_error))
            has_improved = loss < _WORTHWHILE_LOSS_RATIO * best_loss
            if not has_improved:
                break
            best_step = step
            best_loss = loss
            nonlinear_part = self.influence * (new_error - self.error) + self.jacobian @ step
            step = velocity + self._solve(factor, nonlinear_part)
        return best_step
