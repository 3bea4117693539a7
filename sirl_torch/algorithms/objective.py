"""The Bellman error as a loss, for networks that are not linear in their weights."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny
from sirl_torch._base.checks import check_array_size
from sirl_torch.algorithms.continuation import cost_padding
from sirl_torch.core.regressor import Residual
from sirl_torch.core.windows import Windows
from sirl_torch.problems.actor_critic import ProblemActorCritic

# The loss of an error turns from a square into a logarithm at this share of its window's cost.
OUTLIER = 0.25
# A positive error turns at this smaller share, since it may come from a kink of the value.
_OUTLIER_AT_KINKS = 0.02
# No window's cost counts as less than this share of their mean.
_LEAST_FLOOR = 1e-8


def relative(
    model: ProblemActorCritic, weights: Tensor, windows: Windows, floor: float = 0.0
) -> Windows:
    """The windows, each divided by its own cost, so that values far apart in size count alike.

    Args:
        model: Critic and actor.
        weights: (n_weights,): the cost is that of the policy with these weights.
        windows: N of them.
        floor: It is added to each cost, as a share of their mean.
    """
    task = model.task
    # From here on, an integral over a window is a mean.
    windows = windows.weighted(1 / windows.quadrature.sum(-1))
    x = windows.states
    actor_output = model.policy(weights, x)
    mu = task.constrain(actor_output, x)
    exploration = windows.inputs - mu

    # Far past a limit the actor's output is large, and its exact size does not matter.
    past_limits = ((actor_output - mu) @ task.cost.R * exploration).abs().sum(-1)
    cost = windows.integrate(task.cost.size(x, mu) + 2 * past_limits)
    cost = cost + cost_padding(model, windows)

    # An error in the policy shows in proportion to the exploration.
    exploration_cost = windows.integrate(task.cost.input_cost(exploration))
    size = cost.maximum((cost * exploration_cost).sqrt())

    size = size + (floor + _LEAST_FLOOR) * size.mean() + tiny(size)
    return windows.weighted(1 / size)


@dataclass(frozen=True)
class Objective:
    """The Cauchy loss of the Bellman error E: the mean of c^2 log(1 + (E / c)^2). It is a `Loss`.

    Where the optimal value has a kink, any smooth critic near it leaves a positive error, and
    squaring that would smear the kink. So the threshold c is smaller for positive errors.

    Attributes:
        model: Critic and actor.
        windows: N of them, which are `relative`.
        crease: c for positive errors, as `fit(crease=)` gives it. None is the usual one.
        moments: (q, N). With them, the errors are these q weighted sums of E.
    """

    model: ProblemActorCritic
    windows: Windows
    crease: float | None = None
    moments: Tensor | None = None

    def sample(self, size: int | None, generator: torch.Generator) -> "Objective":
        """The same loss on `size` random windows. Moments need all of them."""
        if size is None or size >= self.windows.size or self.moments is not None:
            return self
        rows = torch.randperm(self.windows.size, generator=generator)[:size]
        return replace(self, windows=self.windows.select(rows))

    def error(self, weights: Tensor) -> Tensor:
        """The errors: (N,), or (q,) with moments."""
        return self._summed(self._residual().error(weights, self.model.task.discount))

    def linearise(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The errors, and their Jacobian in the weights."""
        check_array_size("optimizer", self.windows.size * len(weights), "use the matrix-free one")
        error, regressor = self._residual().linearise(weights, self.model.task.discount)
        return self._summed(error), self._summed(regressor)

    def loss(self, error: Tensor) -> Tensor:
        """The mean Cauchy loss of these errors."""
        threshold = self._threshold(error)
        return (threshold.square() * torch.log1p((error / threshold).square())).mean()

    def influence(self, error: Tensor) -> Tensor:
        """A factor for each error, with which least squares has the gradient of `loss`."""
        return (1 + (error / self._threshold(error)).square()).rsqrt()

    def _residual(self) -> Residual:
        return self.model.on(self.windows, reused=False)

    def _summed(self, rows: Tensor) -> Tensor:
        """One row for each window, as one for each moment if there are any."""
        return rows if self.moments is None else self.moments @ rows

    def _threshold(self, error: Tensor) -> Tensor:
        """c, for each error."""
        if self.crease:
            if_positive = self.crease
        elif self.moments is None:
            if_positive = _OUTLIER_AT_KINKS
        else:
            # The sign of a weighted sum of errors says nothing about a kink.
            if_positive = OUTLIER
        return torch.where(error > 0, if_positive, torch.full_like(error, OUTLIER))
