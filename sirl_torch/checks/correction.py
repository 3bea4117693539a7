"""A polynomial correction to any networks, whose Gauss-Newton step estimates their error."""

import math

import torch
from torch import Tensor, nn

from sirl_torch.core.bases import Polynomial
from sirl_torch.core.equation import QuadraticAdvantage
from sirl_torch.core.networks import Actor, Critic
from sirl_torch.core.regressor import LinearResidual
from sirl_torch.core.windows import Windows
from sirl_torch.nn.combinators import Composed
from sirl_torch.nn.generic_bases import Periodic
from sirl_torch.problems.task import ProblemTask

_SAMPLES_AT_ONCE = 50_000  # bounds the memory


class Correction:
    """Polynomials added to critic and actor, of the highest degree within `most` weights."""

    def __init__(self, task: ProblemTask, critic: nn.Module, actor: nn.Module, most: int) -> None:
        self.task, self.critic, self.actor = task, critic, actor
        coordinates = Periodic(task.region)
        n, m = coordinates.n_features, task.n_inputs
        fitting = [
            d for d in (3, 4, 6) if math.comb(n + d, d) + m * math.comb(n + d - 1, n) <= most
        ]
        degree = max(fitting, default=2)
        self.model = task.actor_critic(
            Critic(Composed(Polynomial(n, degree, min_degree=2), coordinates)),
            Actor(Composed(Polynomial(n, degree - 1), coordinates), m),
        ).to(task.dtype_and_device)

    def linearise(self, windows: Windows) -> tuple[Tensor, Tensor]:
        rows = max(1, _SAMPLES_AT_ONCE // windows.quadrature.shape[1])
        parts = [self._linearise(part) for part in windows.split(rows)]
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])

    def _linearise(self, windows: Windows) -> tuple[Tensor, Tensor]:
        task, linear = (
            self.task,
            LinearResidual(
                self.model, windows, QuadraticAdvantage(self.task.cost, self.task.constrain)
            ),
        )
        _, slope = linear.policy_part(self.actor(windows.states))
        error = self.model.equation.residual(self.critic, self.actor, windows, task.discount)
        return error, linear.regressor(task.discount, slope)

    def change(self, step: Tensor, x: Tensor) -> Tensor:
        """What a step, or each of several, does to the applied input at x."""
        nu, clip = self.actor(x), self.task.constrain
        return clip(nu + self.model.policy(step, x), x) - clip(nu, x)
