"""The one residual, which serves every method.

    E = V(x(t)) - V(x(t - T)) + integral of [S + mu'R mu + 2 nu'R (u - mu) - gamma V]

nu is the actor's output, mu is nu within the input limits, and u is the input that was applied.
E vanishes at the optimum whatever made u, and needs neither f nor g. Under a controller that
holds its output for a period, a window is one period, nu is read at its start, and

    E = V(x(t)) - V(x(t - T)) + integral of [S + u'Ru] - (u - nu)'M(u - nu) + (mu - nu)'M(mu - nu)

with every term discounted to the start. M, which is R T as T goes to 0, is learned too.
"""

from collections.abc import Callable

import torch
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
    problem: Problem,
    critic: Function,
    actor: Function,
    windows: Windows,
    discount: float,
    curvature: Tensor | None = None,
) -> Tensor:
    """E for each window. `curvature` is M, which held windows need unless u is mu."""
    x = windows.states
    if problem.period is None:
        integral, _ = policy_integral(problem, windows, problem.cost.state_cost(x), actor(x))
        return (value_weights(windows, discount) * critic(x)).sum(-1) + integral
    elapsed = torch.linspace(0, problem.period, x.shape[-2], dtype=x.dtype, device=x.device)
    fading = torch.exp(-discount * elapsed)
    ends = windows.difference * fading
    error = windows.integrate(fading * problem.cost(x, windows.inputs))
    error = error + (ends[..., [0, -1]] * critic(x[..., [0, -1], :])).sum(-1)
    if curvature is None:
        return error
    return error - (advantage_terms(problem, actor, windows) * curvature).sum((-1, -2))


def advantage_terms(problem: Problem, actor: Function, windows: Windows) -> Tensor:
    """What multiplies each entry of M in a held window, (..., m, m)."""
    nu = actor(windows.states[..., :1, :])
    applied, clipped = windows.inputs[..., :1, :] - nu, problem.clip(nu) - nu
    return (applied.mT * applied - clipped.mT * clipped) * windows.difference[..., -1, None, None]
