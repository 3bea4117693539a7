"""A polynomial correction to any networks, by which their error is estimated.

Polynomials are added to the critic and to the actor, with all their weights at zero. One
Gauss-Newton step on the Bellman residual in those weights is one step of policy iteration. To first
order, what that step does to the input is the policy's error, whatever the networks are.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sirl_torch.core.bases import Polynomial
from sirl_torch.core.equation import QuadraticAdvantage
from sirl_torch.core.networks import Actor, Critic
from sirl_torch.core.regressor import LinearResidual
from sirl_torch.core.windows import Windows
from sirl_torch.nn.combinators import Composed
from sirl_torch.nn.generic_bases import Periodic
from sirl_torch.problems.networks import LARGE_QUADRATIC_TERMS
from sirl_torch.problems.task import ProblemTask

# The critic's correction has one of these degrees, and the actor's is one lower.
_LOWEST_DEGREE = 2
_HIGHER_DEGREES = (3, 4, 6)
# Windows are taken in batches of about this many samples, which bounds the memory.
_SAMPLES_AT_ONCE = 50_000


class Linearisation(NamedTuple):
    """The residual of N windows, (N,), and its gradient in the correction's p weights, (N, p)."""

    residual: Tensor
    regressor: Tensor


class Correction:
    """Polynomials that are added to critic and actor. It holds for the paper's advantage alone.

    Args:
        task: The problem that the networks should solve.
        critic: On deviations.
        actor: Likewise.
        most_weights: The polynomials have the highest degree that keeps within this number. They
            are never less than a quadratic critic and a linear actor.

    Attributes:
        polynomials: The two of them, as functions of their weights.
    """

    def __init__(
        self, task: ProblemTask, critic: nn.Module, actor: nn.Module, most_weights: int
    ) -> None:
        self.task = task
        self.critic = critic
        self.actor = actor

        coordinates = Periodic(task.region)
        n = coordinates.n_features
        degree = _degree(n, task.n_inputs, most_weights)
        critic_basis = Composed(Polynomial(n, degree, min_degree=2), coordinates)
        actor_basis = Composed(Polynomial(n, degree - 1), coordinates)
        polynomials = task.actor_critic(Critic(critic_basis), Actor(actor_basis, task.n_inputs))
        self.polynomials = polynomials.to(task.dtype_and_device)

    def linearise(self, windows: Windows) -> Linearisation:
        """The networks' residual on the windows, and its gradient in the correction's weights."""
        batch_size = max(1, _SAMPLES_AT_ONCE // windows.quadrature.shape[1])
        batches = [self._linearise_batch(batch) for batch in windows.split(batch_size)]
        return Linearisation(
            residual=torch.cat([batch.residual for batch in batches]),
            regressor=torch.cat([batch.regressor for batch in batches]),
        )

    def _linearise_batch(self, windows: Windows) -> Linearisation:
        task = self.task
        advantage = QuadraticAdvantage(task.cost, task.constrain)
        of_correction = LinearResidual(self.polynomials, windows, advantage)
        # The gradient in the actor's weights is taken at the policy that is under test.
        _, actor_slope = of_correction.policy_part(self.actor(windows.states))
        equation = self.polynomials.equation
        return Linearisation(
            residual=equation.residual(self.critic, self.actor, windows, task.discount),
            regressor=of_correction.regressor(task.discount, actor_slope),
        )

    def input_change(self, step: Tensor, x: Tensor) -> Tensor:
        """What a step in the weights, (..., p), does to the applied input at x: (..., N, m)."""
        actor_output = self.actor(x)
        corrected = actor_output + self.polynomials.policy(step, x)
        return self.task.constrain(corrected, x) - self.task.constrain(actor_output, x)


def is_too_large_to_correct(task: ProblemTask) -> bool:
    """Whether the plant has so many states that even a quadratic correction has too many terms."""
    return math.comb(task.n_states + 1, 2) > LARGE_QUADRATIC_TERMS


def correction_size(task: ProblemTask, most_weights: int) -> int:
    """The number of weights of the `Correction` that is made with `most_weights`."""
    n = Periodic(task.region).n_features
    m = task.n_inputs
    degree = _degree(n, m, most_weights)
    # The critic has no constant and no linear terms, and the actor has no constants.
    return _n_monomials(n, m, degree) - 1 - n - m


def _degree(n: int, m: int, most_weights: int) -> int:
    fitting = [degree for degree in _HIGHER_DEGREES if _n_monomials(n, m, degree) <= most_weights]
    return max(fitting, default=_LOWEST_DEGREE)


def _n_monomials(n: int, m: int, degree: int) -> int:
    """All monomials in n coordinates: up to `degree` for V, and one lower for each of m inputs."""
    return math.comb(n + degree, degree) + m * math.comb(n + degree - 1, n)
