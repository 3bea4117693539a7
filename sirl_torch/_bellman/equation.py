"""The one residual, which serves every method and every kind of problem.

    E = V(x(t)) - V(x(t - T)) + integral of [cost(x, u) - advantage - gamma V]
    advantage = (u - nu)'M(u - nu) - (mu - nu)'M(mu - nu)

nu is the actor's output, mu is nu within the input limits, and u is the input that was applied.
E vanishes at the optimum whatever made u, and needs neither f nor g. The problems differ in M:

- M is R, which gives the paper's integrand S + mu'R mu + 2 nu'R (u - mu).
- A disturbance is an input whose entry of M is -attenuation^2.
- Where the plant is not affine in u or the cost not quadratic, M is R times each window's `bend`.
- Each of several players has its own E, in which a learned head accounts for the others' u - mu.
- Under a controller that holds its output for a period, a window is one period, nu is read at its
  start, and every term is discounted to the start. M, which tends to R T, is learned too.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sirl_torch._bellman.windows import Windows
from sirl_torch._problems.problem import Problem

Function = Callable[[Tensor], Tensor]


def integrand_terms(problem: Problem, rest: Tensor, mu: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """The reinforcement `rest` + mu'M mu, and 2 M (u - mu): the integrand's derivative in nu."""
    M = problem.cost.curvature
    half = (u - mu) @ M
    return rest + torch.linalg.vecdot(mu @ M, mu), half + half


def policy_integral(
    problem: Problem, windows: Windows, rest: Tensor, nu: Tensor
) -> tuple[Tensor, Tensor]:
    """The part of E that holds no V, and its derivative in nu at each sample."""
    mu = problem.clip(nu, windows.states)
    reinforcement, slope = integrand_terms(problem, rest, mu, windows.inputs)
    integral = windows.integrate(reinforcement + (nu * slope).sum(-1))
    return integral, windows.quadrature.unsqueeze(-1) * slope


def _advantage(problem: Problem, u: Tensor, nu: Tensor, mu: Tensor) -> Tensor:
    """For M = R."""
    return problem.cost.input_cost(u - nu) - problem.cost.input_cost(mu - nu)


def players_integrands(problem: Problem, x: Tensor, u: Tensor, outputs: Tensor) -> Tensor:
    """(..., players), from the actor's output and its heads, (..., m, players)."""
    costs: Any = problem.cost
    nu, integrands = outputs[..., 0], []
    mu, others = problem.clip(nu), 1 - costs.owned
    # For each input, the heads serve the players who do not own it, in their order.
    serving = torch.nn.functional.one_hot(others.cumsum(0).long(), len(others)) * others[..., None]
    for rate, own, heads in zip(costs.rates, costs.owned, serving, strict=True):
        alone = mu + own * (u - mu)
        felt = 2 * costs.R.diagonal() * (outputs * heads).sum(-1) * (u - mu)
        integrands.append(rate(x, alone) - _advantage(problem, alone, nu, mu) + felt.sum(-1))
    return torch.stack(integrands, -1)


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
    """E for each window. `curvature` is M, which held windows need unless u is mu.

    With several players, the networks give stacked outputs, and E has a last axis for them.
    """
    x, u = windows.states, windows.inputs
    if problem.n_players > 1:
        integrands = windows.quadrature[..., None] * players_integrands(problem, x, u, actor(x))
        return (value_weights(windows, discount)[..., None] * critic(x) + integrands).sum(-2)
    if problem.period is None:
        nu = actor(x)
        if windows.input_curvature is None:
            integral, _ = policy_integral(problem, windows, problem.cost.rest(x, u), nu)
        else:
            advantage = windows.input_curvature[..., None] * _advantage(
                problem, u, nu, problem.clip(nu)
            )
            integral = windows.integrate(problem.cost(x, u) - advantage)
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
