"""The one residual, which serves every method.

    E = V(x(t)) - V(x(t - T)) + integral of [S + mu'R mu + 2 nu'R (u - mu) - gamma V]

nu is the actor's output, mu is nu within the input limits, and u is the input that was applied.
E vanishes at the optimum whatever made u, and needs neither f nor g.
"""

from collections.abc import Callable

from torch import Tensor

from sirl_torch._bellman.windows import Windows
from sirl_torch._problems.problem import Problem

Function = Callable[[Tensor], Tensor]


def integrand_terms(
    problem: Problem, state_cost: Tensor, mu: Tensor, u: Tensor
) -> tuple[Tensor, Tensor]:
    """The reinforcement S + mu'R mu, and 2 R (u - mu): the integrand's derivative in nu."""
    half = (u - mu) @ problem.cost.R
    return state_cost + problem.cost.input_cost(mu), half + half


def policy_integral(
    problem: Problem, windows: Windows, state_cost: Tensor, nu: Tensor
) -> tuple[Tensor, Tensor]:
    """The part of E that holds no V, and its derivative in nu at each sample."""
    reinforcement, slope = integrand_terms(problem, state_cost, problem.clip(nu), windows.inputs)
    integral = windows.integrate(reinforcement + (nu * slope).sum(-1))
    return integral, windows.quadrature.unsqueeze(-1) * slope


def value_weights(windows: Windows, discount: float) -> Tensor:
    """The weight of V at each sample."""
    return windows.difference - discount * windows.quadrature if discount else windows.difference


def residual(
    problem: Problem, critic: Function, actor: Function, windows: Windows, discount: float
) -> Tensor:
    """E for each window."""
    x = windows.states
    integral, _ = policy_integral(problem, windows, problem.cost.state_cost(x), actor(x))
    return (value_weights(windows, discount) * critic(x)).sum(-1) + integral
