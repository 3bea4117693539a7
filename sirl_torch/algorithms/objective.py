"""The residual as a loss, for networks that are not linear in their weights."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny
from sirl_torch._base.checks import check_array_size
from sirl_torch.algorithms.continuation import cost_padding
from sirl_torch.core.windows import Windows
from sirl_torch.problems.actor_critic import ProblemActorCritic

# Where the loss of a residual turns from square to logarithm, as shares of its window's cost.
_AT_KINKS, OUTLIER = 0.02, 0.25


def relative(
    model: ProblemActorCritic, weights: Tensor, windows: Windows, floor: float = 0.0
) -> Windows:
    """Each window over its own cost, so that values orders of magnitude apart count alike.

    `floor` is added to each cost, as a share of their mean.
    """
    windows, task = windows.weighted(1 / windows.quadrature.sum(-1)), model.task
    x = windows.states
    nu = model.policy(weights, x)
    mu = task.constrain(nu, x)
    # Far past a limit the actor's output is large, and its exact size does not matter.
    beyond = ((nu - mu) @ task.cost.R * (windows.inputs - mu)).abs().sum(-1)
    size = windows.integrate(task.cost.size(x, mu) + 2 * beyond)
    size = size + cost_padding(model, windows)
    # An error in the policy shows in proportion to the exploration.
    size = size.maximum(
        (size * windows.integrate(task.cost.input_cost(windows.inputs - mu))).sqrt()
    )
    return windows.weighted(1 / (size + (floor + 1e-8) * size.mean() + tiny(size)))


@dataclass(frozen=True)
class Objective:
    """The mean Cauchy loss of the residual, on windows that are `relative`.

    Where the optimal value has a kink, any smooth critic near it leaves a positive residual, and
    squaring that would smear the kink. So positive residuals count only logarithmically from a
    smaller size, `crease`, than negative ones. With `moments`, (q, N), the errors are those q
    weighted sums of E.
    """

    model: ProblemActorCritic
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
        return self._summed(residual.error(weights, self.model.task.discount))

    def linearise(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        check_array_size("optimizer", self.windows.size * len(weights), "use the matrix-free one")
        residual = self.model.on(self.windows, reused=False)
        error, regressor = residual.linearise(weights, self.model.task.discount)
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
        rising = self.crease or (_AT_KINKS if self.moments is None else OUTLIER)
        return torch.where(error > 0, rising, torch.full_like(error, OUTLIER))
