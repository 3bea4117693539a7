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
_USUAL_KINK_THRESHOLD = 0.02
# No window's cost counts as less than this share of their mean.
_LEAST_FLOOR = 1e-8


def relative_windows(
    networks: ProblemActorCritic, weights: Tensor, windows: Windows, floor: float = 0.0
) -> Windows:
    """The windows, each divided by its own cost, so that values far apart in size count alike.

    Args:
        networks: Critic and actor.
        weights: (n_weights,): the cost is that of the policy with these weights.
        windows: Those to divide.
        floor: It is added to each cost, as a share of their mean.
    """
    task = networks.task
    # From here on, an integral over a window is a mean.
    windows = windows.weighted(1 / windows.quadrature.sum(-1))
    x = windows.states
    actor_output = networks.policy(weights, x)
    mu = task.constrain(actor_output, x)
    exploration = windows.inputs - mu

    # Far past a limit the actor's output is large, and its exact size does not matter.
    past_limits = ((actor_output - mu) @ task.cost.R * exploration).abs().sum(-1)
    cost = windows.integrate(task.cost.size(x, mu) + 2 * past_limits)
    cost = cost + cost_padding(networks, windows)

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
        networks: Critic and actor.
        windows: As `relative_windows` gives them.
        kink_threshold: c for positive errors. None is the usual one.
        instruments: (q, n_windows). With them, the errors are the q sums `instruments @ E`. The
            module `instruments` says why.
    """

    networks: ProblemActorCritic
    windows: Windows
    kink_threshold: float | None = None
    instruments: Tensor | None = None

    def sample(self, size: int | None, generator: torch.Generator) -> "Objective":
        """The same loss on `size` random windows. Instruments need all of them."""
        if size is None or size >= self.windows.size or self.instruments is not None:
            return self
        rows = torch.randperm(self.windows.size, generator=generator)[:size]
        return replace(self, windows=self.windows.select(rows))

    def error(self, weights: Tensor) -> Tensor:
        """The errors: (n_windows,), or (q,) with instruments."""
        return self._summed(self._residual().error(weights, self.networks.task.discount))

    def linearise(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The errors, and their Jacobian in the weights."""
        check_array_size("optimizer", self.windows.size * len(weights), "use the matrix-free one")
        error, regressor = self._residual().linearise(weights, self.networks.task.discount)
        return self._summed(error), self._summed(regressor)

    def loss(self, error: Tensor) -> Tensor:
        """The mean Cauchy loss of these errors."""
        threshold = self._threshold(error)
        return (threshold.square() * torch.log1p((error / threshold).square())).mean()

    def influence(self, error: Tensor) -> Tensor:
        """A factor for each error, with which least squares has the gradient of `loss`."""
        return (1 + (error / self._threshold(error)).square()).rsqrt()

    def _residual(self) -> Residual:
        return self.networks.on(self.windows, reused=False)

    def _summed(self, rows: Tensor) -> Tensor:
        """One row for each window, as one for each instrument if there are any."""
        return rows if self.instruments is None else self.instruments @ rows

    def _threshold(self, error: Tensor) -> Tensor:
        """c, for each error."""
        if self.kink_threshold:
            if_positive = self.kink_threshold
        elif self.instruments is None:
            if_positive = _USUAL_KINK_THRESHOLD
        else:
            # The sign of a weighted sum of errors says nothing about a kink.
            if_positive = OUTLIER
        return torch.where(error > 0, if_positive, torch.full_like(error, OUTLIER))
