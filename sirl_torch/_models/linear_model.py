"""A linear model fitted to windows."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.algebra import least_squares, rms, tiny
from sirl_torch._base.randomness import stream
from sirl_torch._bellman.windows import Windows, collected_windows
from sirl_torch._control.controller import local_cost
from sirl_torch._linear.predictor import Predictor
from sirl_torch._problems.optimum import solve_riccati
from sirl_torch._problems.problem import Problem
from sirl_torch._simulation.collection import simulate
from sirl_torch._simulation.exploration import RandomSteps
from sirl_torch._simulation.probe import probe


@dataclass(frozen=True)
class LinearModel:
    """dx/dt = A x + B u near the origin."""

    A: Tensor
    B: Tensor

    def held(self, period: float) -> Predictor:
        """The map over one period of held input."""
        n, m = self.B.shape
        generator = torch.nn.functional.pad(torch.cat([self.A, self.B], 1), (0, 0, 0, m))
        step = torch.linalg.matrix_exp(period * generator.detach().cpu().double()).numpy()
        return Predictor.of_states(step[:n, :n], step[:n, n:], period)

    def sampled(self, period: float) -> Predictor:
        """The map from sample to sample, for a model that was fitted at their midpoints."""
        A, B = (period * part.detach().cpu().double().numpy() for part in (self.A, self.B))
        inverse = np.linalg.pinv(np.eye(len(A)) - A / 2)
        return Predictor.of_states(inverse @ (np.eye(len(A)) + A / 2), inverse @ B, period)

    def explains(self, windows: Windows, scale: Tensor) -> bool:
        """Whether it gives the change over each simulated window, to within their accuracy."""
        change = (windows.difference.unsqueeze(-1) * windows.states).sum(-2) / scale
        rates = windows.mean(windows.states) @ self.A.T + windows.mean(windows.inputs) @ self.B.T
        missed = change - rates * windows.quadrature.sum(-1, keepdim=True) / scale
        return bool(rms(missed) <= torch.finfo(missed.dtype).eps ** 0.45 * rms(change))

    def lqr(self, problem: Problem) -> tuple[Tensor, Tensor] | None:
        """(P, K) for the quadratic part of the problem's cost."""
        return solve_riccati(self.A, self.B, *local_cost(problem), problem.discount)


def fit_linear_model(windows: Windows, *, local: bool = True) -> LinearModel:
    """Least squares on the change in x over each window; `local` favours the small states."""
    x, n = windows.states, windows.states.shape[-1]
    if local:
        radius = windows.mean((x / rms(x.flatten(0, 1), 0).clamp_min(tiny(x))).square()).sum(-1)
        windows = windows.weighted(1 / (radius + 0.3 * radius.median() + tiny(x)))
    change = (windows.difference.unsqueeze(-1) * x).sum(-2)
    integrals = (windows.quadrature.unsqueeze(-1) * torch.cat([x, windows.inputs], -1)).sum(-2)
    solution = least_squares(integrals, change)
    return LinearModel(solution[:n].T, solution[n:].T)


def measured_model(problem: Problem, share: float) -> tuple[LinearModel, float]:
    """From short windows over this share of the region. Also gives the plant time that it took."""
    near = problem.over(problem.region.scaled(share))
    starts = near.region.sample(30 * (problem.n_states + problem.n_inputs), stream(0, "model"))
    scales = probe(near)
    data = simulate(near, starts, None, RandomSteps(), scales)
    return fit_linear_model(collected_windows(data), local=False), data.seconds + scales.seconds
