"""A linear model fitted to data: a first stabilising policy, and an independent stability check."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sirl_torch._base.algebra import least_squares, rms, tiny
from sirl_torch._bellman.windows import Windows
from sirl_torch._networks.controller import curvature_at_origin
from sirl_torch._problems.optimum import solve_riccati
from sirl_torch._problems.problem import Problem


@dataclass(frozen=True)
class LinearModel:
    """dx/dt = A x + B u near the origin. `misfit` is the share of the motion that it misses."""

    A: Tensor
    B: Tensor
    misfit: float

    def sampled(self, step: float) -> tuple[Tensor, Tensor]:
        """The map over one step of held input, by the trapezoid rule that fitted the model."""
        identity = torch.eye(len(self.A)).to(self.A)
        left = identity - self.A * step / 2
        return torch.linalg.solve(left, 2 * identity - left), torch.linalg.solve(
            left, self.B * step
        )

    def growth(self, gain: Tensor, step: float | None = None) -> float:
        """The fastest growth rate under u = -gain x, held for `step` if one is given."""
        if step is None:
            return float(torch.linalg.eigvals(self.A - self.B @ gain).real.max())
        A, B = self.sampled(step)
        return float(torch.linalg.eigvals(A - B @ gain).abs().max().log() / step)

    def lqr(self, problem: Problem) -> tuple[Tensor, Tensor] | None:
        """(P, K) for the quadratic part of the problem's cost."""
        Q = curvature_at_origin(problem.cost.state_cost, problem.set_point)
        return solve_riccati(self.A, self.B, Q, problem.cost.R)


def fit_linear_model(windows: Windows, *, local: bool = True) -> LinearModel:
    """Least squares on the change in x over each window; `local` favours the small states."""
    x, n = windows.states, windows.states.shape[-1]
    if local:
        radius = windows.mean((x / rms(x.flatten(0, 1), 0).clamp_min(tiny(x))).square()).sum(-1)
        windows = windows.weighted(1 / (radius + 0.3 * radius.median() + tiny(x)))
    change = (windows.difference.unsqueeze(-1) * x).sum(-2)
    integrals = (windows.quadrature.unsqueeze(-1) * torch.cat([x, windows.inputs], -1)).sum(-2)
    solution = least_squares(integrals, change)
    missed = rms(change - integrals @ solution, 0) / rms(change, 0).clamp_min(tiny(x))
    return LinearModel(solution[:n].T, solution[n:].T, float(missed.max()))
