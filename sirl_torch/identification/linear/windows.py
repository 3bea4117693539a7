"""A linear model fitted to windows."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.algebra import as_array, least_squares, rms, tiny
from sirl_torch._base.randomness import stream
from sirl_torch.control.linear.predictor import Predictor, held_step
from sirl_torch.core.exploration import RandomSteps
from sirl_torch.core.windows import Windows, collected_windows
from sirl_torch.problems.task import Task
from sirl_torch.sources.collection import exact_window, simulate
from sirl_torch.sources.probe import probe

_WINDOWS = 30  # for each unknown of a row, which averages a nonlinear plant out
_MOST_OF_BUDGET = 0.1  # a model only prepares the learning


@dataclass(frozen=True)
class LinearModel:
    """dx/dt = A x + B u near the origin."""

    A: Tensor
    B: Tensor

    def held(self, period: float) -> Predictor:
        """The map over one period of held input."""
        return Predictor.of_states(*held_step(as_array(self.A), as_array(self.B), period), period)

    def sampled(self, period: float) -> Predictor:
        """The map from sample to sample, for a model that was fitted at their midpoints."""
        A, B = (period * as_array(part) for part in (self.A, self.B))
        inverse = np.linalg.pinv(np.eye(len(A)) - A / 2)
        return Predictor.of_states(inverse @ (np.eye(len(A)) + A / 2), inverse @ B, period)

    def explains(self, windows: Windows, scale: Tensor) -> bool:
        """Whether it gives the change over each simulated window, to within their accuracy."""
        change = (windows.difference.unsqueeze(-1) * windows.states).sum(-2) / scale
        rates = windows.mean(windows.states) @ self.A.T + windows.mean(windows.inputs) @ self.B.T
        missed = change - rates * windows.quadrature.sum(-1, keepdim=True) / scale
        return bool(rms(missed) <= torch.finfo(missed.dtype).eps ** 0.45 * rms(change))

    def lqr(self, task: Task) -> tuple[Tensor, Tensor] | None:
        """(P, K) for the quadratic part of the problem's cost."""
        return task.local_cost.lqr(self.A, self.B)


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


def measured_model(task: Task, share: float) -> LinearModel:
    """From short windows over this share of the region."""
    near = replace(task, region=task.region.scaled(share), period=None)
    starts = near.region.sample(_WINDOWS * (task.n_states + task.n_inputs), stream(0, "model"))
    scales = probe(near)
    window = min(exact_window(scales), _MOST_OF_BUDGET * task.budget.left / len(starts))
    data = simulate(near, starts, None, RandomSteps(), scales, window=window)
    return fit_linear_model(collected_windows(data), local=False)
