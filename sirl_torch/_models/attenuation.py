"""The gain from disturbance to cost, on a linear model whose last inputs are the disturbances."""

import math

import torch
from torch import Tensor

from sirl_torch._control.controller import local_cost
from sirl_torch._models.linear_model import LinearModel
from sirl_torch._problems.optimum import solve_riccati
from sirl_torch._problems.problem import Problem

_RANGE = 1e6  # levels are sought between this and its inverse, times their natural size


def least_level(model: LinearModel, problem: Problem, gain: Tensor | None = None) -> float:
    """The least attenuation that any controller meets, or that u = -gain x does.

    It is found by bisection on the Riccati equation, and is infinite if nothing is stabilised.
    """
    (Q, R, N), (A, B), m = local_cost(problem), (model.A, model.B), problem.n_controls
    R, N, B, D = R[:m, :m], N[:, :m], B[:, :m], B[:, m:]
    if gain is not None:
        A, Q = A - B @ gain, Q - N @ gain - (N @ gain).T + gain.T @ R @ gain
        B, N = 0 * B, 0 * N
    # In units of the region, and with a trace of cost on every state, which keeps it well posed.
    size, typical = problem.region.scale, R[0, 0] * problem.natural_input()[0] ** 2
    A, B, D = A * size / size[:, None], B / size[:, None], D / size[:, None]
    Q = (Q + Q.T) / 2 * size.outer(size) + 1e-10 * typical * torch.eye(len(Q)).to(Q)
    R, N = (
        torch.block_diag(R, -torch.eye(D.shape[1]).to(R)),
        torch.cat([N * size[:, None], 0 * D], 1),
    )

    def met(level: float) -> bool:
        inputs = torch.cat([B, D / level], 1)
        return solve_riccati(A, inputs, Q, R, N, problem.discount) is not None

    natural = float(
        D.norm() * typical.sqrt() / (A.norm() + (B * problem.natural_input()[:m]).norm())
    )
    low, high = natural / _RANGE, natural * _RANGE
    if natural == 0 or not (math.isfinite(natural) and met(high)):
        return math.inf if natural else 0.0
    while high > 1.00001 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if met(middle) else (middle, high)
    return high
