"""The Bellman equation of a controller that reads the state once a period, and holds its input.

A window is then one period. The held input also moves the state that the critic sees at the
period's end, so the Hamiltonian's curvature in u is R plus a further matrix. That *hold curvature*
depends on the plant, and is fitted together with the weights.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sirl_torch._base.algebra import least_squares
from sirl_torch.core.equation import Advantage, BellmanEquation, quadratic_advantage
from sirl_torch.core.regressor import Offset, Residual
from sirl_torch.core.task import Task
from sirl_torch.core.weights import ActorCritic, StateFunction
from sirl_torch.core.windows import Windows


@dataclass(frozen=True)
class HeldEquation(BellmanEquation):
    """The equation over one period of held input. Every term is discounted to the period's start.

    With `fits_hold_curvature`, its residual finds that curvature by itself.
    """

    period: float
    fits_hold_curvature: bool = True

    def residual(
        self, critic: StateFunction, actor: StateFunction, windows: Windows, discount: float
    ) -> Tensor:
        actor_output = actor(first_sample(windows.states))
        value_change = self.value_change(critic, windows, discount)
        integrand = self.integrand(windows, actor_output)
        return value_change + self.integral(integrand, windows, discount)

    def integrand(self, windows: Windows, actor_output: Tensor) -> Tensor:
        """The cost runs all through the period, and the advantage is that of its start."""
        at_start = windows._replace(
            states=first_sample(windows.states), inputs=first_sample(windows.inputs)
        )
        return self.cost(windows.states, windows.inputs) - self.advantage(at_start, actor_output)

    def value_change(self, critic: StateFunction, windows: Windows, discount: float) -> Tensor:
        weights = windows.difference * self._discount_factors(windows, discount)
        ends = [0, -1]
        return (weights[..., ends] * critic(windows.states[..., ends, :])).sum(-1)

    def integral(self, integrand: Tensor, windows: Windows, discount: float) -> Tensor:
        return windows.integrate(integrand * self._discount_factors(windows, discount))

    def on(self, networks: ActorCritic, windows: Windows, *, reused: bool) -> Residual:
        if self.fits_hold_curvature:
            return HeldResidual(networks, windows, self)
        return Residual(networks, windows, self)

    def _discount_factors(self, windows: Windows, discount: float) -> Tensor:
        """exp(-discount t) at each sample."""
        x = windows.states
        elapsed = torch.linspace(0, self.period, x.shape[-2], dtype=x.dtype, device=x.device)
        return torch.exp(-discount * elapsed)


@dataclass(frozen=True)
class HeldAdvantage(Advantage):
    """The `continuous` advantage, plus that of the hold's `curvature`, (critics, m, m)."""

    continuous: Advantage
    curvature: Tensor
    task: Task

    def __call__(self, windows: Windows, actor_output: Tensor) -> Tensor:
        has_one_critic = len(self.curvature) == 1
        # With several critics the actor has further heads, and the policy is the first.
        nu = actor_output if has_one_critic else actor_output[0]
        mu = self.task.constrain(nu, windows.states)
        by_hold = [quadratic_advantage(windows.inputs, nu, mu, each) for each in self.curvature]
        continuous = self.continuous(windows, actor_output)
        return continuous + (by_hold[0] if has_one_critic else torch.stack(by_hold))


class HeldResidual(Residual):
    """E at the hold curvature that fits best. E is linear in it, so it is projected out."""

    def error(self, weights: Tensor, discount: float, offset: Offset = 0.0) -> Tensor:
        error = super().error(weights, discount, offset)
        terms = self._curvature_terms(weights, discount)
        return error - terms @ least_squares(terms.detach(), error.detach())

    def linearise(
        self, weights: Tensor, discount: float, offset: Offset = 0.0
    ) -> tuple[Tensor, Tensor]:
        terms = self._curvature_terms(weights, discount)
        curvature = self._fitted_curvature(terms, *super().linearise(weights, discount, offset))

        # The gradient in the actor's weights depends on the curvature, so it is taken again.
        advantage = HeldAdvantage(self.equation.advantage, curvature, self.networks.task)
        equation = replace(self.equation, advantage=advantage)
        with_curvature = Residual(self.networks, self.windows, equation)
        columns = torch.column_stack(with_curvature.linearise(weights, discount, offset))

        columns = columns - terms @ least_squares(terms, columns)
        return columns[:, 0], columns[:, 1:]

    def _fitted_curvature(self, terms: Tensor, error: Tensor, regressor: Tensor) -> Tensor:
        """(critics, m, m), from E and its gradient without any hold curvature."""
        columns = terms
        if self.networks.linear:
            # Fitting the curvature together with the step makes that step one of policy iteration.
            columns = torch.cat([terms, regressor], -1)
        m = self.networks.task.n_inputs
        fitted = least_squares(columns, error)[: terms.shape[1]].view(-1, m, m)
        # A positive critic can only add to the curvature, so negative eigenvalues are dropped.
        eigenvalues, eigenvectors = torch.linalg.eigh((fitted + fitted.mT).nan_to_num() / 2)
        return eigenvectors * eigenvalues.clamp_min(0).unsqueeze(-2) @ eigenvectors.mT

    def _curvature_terms(self, weights: Tensor, discount: float) -> Tensor:
        """What multiplies each entry of each critic's hold curvature in -E: (rows, critics m m)."""
        x = first_sample(self.windows.states)
        nu = self.networks.policy(weights, x)
        to_applied = first_sample(self.windows.inputs) - nu
        to_policy = self.networks.task.constrain(nu, x) - nu
        products = (to_applied.mT * to_applied - to_policy.mT * to_policy).flatten(1)
        discounted_duration = self.equation.integral(x.new_ones(()), self.windows, discount)
        products = products * discounted_duration[:, None]

        # Each critic's row of a window holds only that critic's curvature.
        identity = torch.eye(self.networks.n_critics).to(x)
        by_critic = torch.einsum("ij,nf->nijf", identity, products)
        return by_critic.flatten(0, 1).flatten(1)


def first_sample(samples: Tensor) -> Tensor:
    """(..., K, k) to (..., 1, k)."""
    return samples[..., :1, :]
