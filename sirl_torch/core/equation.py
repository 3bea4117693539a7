"""The integral Bellman equation. Every learning method of the package drives its error to zero.

The paper's exploration-HJB equation (20), with its error E as in (30), is

    E = V(x(t)) - V(x(t - T)) + integral of [S + mu'R mu + 2 mu'R e].

With the applied input u = mu + e, that integrand equals r(x, u) - (u - mu)'R(u - mu). The second
term is called the advantage. If mu is greedy for V, as it is at the optimum, then mu minimises the
Hamiltonian (8), and the advantage is by how much the Hamiltonian at u exceeds that minimum. So

    E = V(x(t)) - V(x(t - T)) + integral of [cost(x, u) - advantage(x, u) - gamma V],

where the discount gamma is zero in the paper. At the optimum E vanishes whatever policy made u, and
it holds neither f nor g. Another kind of problem needs only another advantage.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from sirl_torch.core.cost import Cost
from sirl_torch.core.regressor import LinearResidual, Residual
from sirl_torch.core.windows import Windows

if TYPE_CHECKING:
    from sirl_torch.core.weights import ActorCritic, StateFunction


class Advantage(ABC):
    """By how much the applied input raises the Hamiltonian, if the actor's input minimises it.

    That condition holds at the optimum, where the actor is greedy for the critic. The advantage is
    zero where the applied input is the actor's, and positive elsewhere. Give one as
    `Problem(advantage=...)` where it has a formula that is not the paper's. Its gradient is taken
    by autograd, under `torch.func.vmap`.

    Examples:
        >>> class Quadratic(sirl.Advantage):  # the paper's, for R = 1
        ...     def __call__(self, windows, actor_output):
        ...         return (windows.inputs - actor_output).square().sum(-1)
        >>> sirl.fit(sirl.make_problem("double_integrator", advantage=Quadratic())).verdict
        'converged'
    """

    @abstractmethod
    def __call__(self, windows: Windows, actor_output: Tensor) -> Tensor:
        """The advantage at each sample.

        Args:
            windows: Their `states` are (..., K, n), and their `inputs`, (..., K, m), are those that
                were applied. Both are deviations from the set point and the trim.
            actor_output: The actor at those states, (..., K, m), before any limits.

        Returns:
            (..., K), in the units of the running cost.
        """


class QuadraticAdvantage(Advantage):
    """The paper's advantage, (u - mu)'R(u - mu).

    Where inputs are limited, the actor's output nu is the Hamiltonian's unconstrained minimum, and
    the policy is mu = constrain(nu). The advantage is then (u - nu)'R(u - nu) - (mu - nu)'R(mu -
    nu).

    Args:
        cost: It gives R.
        constrain: From an input and a state to the nearest allowed input. None allows all.

    Examples:
        >>> advantage = sirl.QuadraticAdvantage(problem.cost)
    """

    def __init__(
        self, cost: Cost, constrain: Callable[[Tensor, Tensor], Tensor] | None = None
    ) -> None:
        self.cost = cost
        self.constrain = constrain

    def __call__(self, windows: Windows, actor_output: Tensor) -> Tensor:
        mu = self.policy(actor_output, windows.states)
        return quadratic_advantage(windows.inputs, actor_output, mu, self.cost.curvature)

    def policy(self, actor_output: Tensor, x: Tensor) -> Tensor:
        """mu, from the actor's output at the states x."""
        if self.constrain is None:
            return actor_output
        return self.constrain(actor_output, x)

    def paper_terms(self, rest: Tensor, mu: Tensor, u: Tensor) -> PaperTerms:
        """The integrand as the paper writes it. `rest` is the cost less u'Ru, usually S(x).

        It is cost - advantage multiplied out. The two terms u'Ru cancel exactly here, so that a
        large exploration costs no digits.
        """
        R = self.cost.curvature
        weighted_exploration = (u - mu) @ R
        return PaperTerms(
            reinforcement=rest + torch.linalg.vecdot(mu @ R, mu),
            actor_slope=weighted_exploration + weighted_exploration,
        )


class PaperTerms(NamedTuple):
    """The integrand of (24), which is reinforcement + actor_output' actor_slope."""

    reinforcement: Tensor  # This is S + mu'R mu, (...), whose integral is rho in (25).
    actor_slope: Tensor  # This is 2 R e, (..., m): the integrand's gradient in the actor's output.


def quadratic_advantage(u: Tensor, nu: Tensor, mu: Tensor, R: Tensor) -> Tensor:
    """(u - nu)'R(u - nu) - (mu - nu)'R(mu - nu)."""
    at_applied_input = (u - nu) @ R * (u - nu)
    at_policy = (mu - nu) @ R * (mu - nu)
    return (at_applied_input - at_policy).sum(-1)


@dataclass(frozen=True)
class BellmanEquation:
    """The equation at the top of this file, for one running cost and one advantage."""

    cost: Callable[[Tensor, Tensor], Tensor]
    advantage: Advantage

    def residual(
        self, critic: StateFunction, actor: StateFunction, windows: Windows, discount: float
    ) -> Tensor:
        """The Bellman error E of each window, which is also called its residual."""
        actor_output = actor(windows.states)
        value_change = self.value_change(critic, windows, discount)
        integrand = self.integrand(windows, actor_output)
        return value_change + self.integral(integrand, windows, discount)

    def integrand(self, windows: Windows, actor_output: Tensor) -> Tensor:
        """The running cost less the advantage, at each sample."""
        return self.cost(windows.states, windows.inputs) - self.advantage(windows, actor_output)

    def value_change(self, critic: StateFunction, windows: Windows, discount: float) -> Tensor:
        """The terms of E that hold V."""
        return (windows.value_weights(discount) * critic(windows.states)).sum(-1)

    def integral(self, integrand: Tensor, windows: Windows, discount: float) -> Tensor:
        """The integral over each window. Here the discount acts through `value_change` alone."""
        return windows.integrate(integrand)

    def hamiltonian(self, critic: StateFunction, windows: Windows, discount: float) -> Tensor:
        """The integral of the Hamiltonian (8) over each window. It is E without the advantage."""
        cost = self.integral(self.cost(windows.states, windows.inputs), windows, discount)
        return self.value_change(critic, windows, discount) + cost

    @property
    def closed_form(self) -> QuadraticAdvantage | None:
        """The advantage, if this equation is exactly the paper's, so that `paper_terms` hold.

        Every fast path asks this first. A subclass of the equation or of the advantage may have
        changed the integrand, so it gets None, and with that the general path.
        """
        if type(self) is not BellmanEquation or type(self.advantage) is not QuadraticAdvantage:
            return None
        return self.advantage if self.advantage.cost is self.cost else None

    def on(self, networks: ActorCritic, windows: Windows, *, reused: bool) -> Residual:
        """E on fixed windows as a function of the weights, in closed form where that pays."""
        advantage = self.closed_form
        if advantage is not None and networks.linear and reused:
            return LinearResidual(networks, windows, advantage)
        return Residual(networks, windows, self)
