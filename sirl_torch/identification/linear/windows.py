"""A linear model fitted to windows."""

from dataclasses import replace

import torch

from sirl_torch._base.algebra import least_squares, rms, tiny
from sirl_torch._base.randomness import stream
from sirl_torch.control.linear.model import LinearModel
from sirl_torch.core.windows import Windows
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.collection import exact_window, simulate
from sirl_torch.sources.probe import probe
from sirl_torch.sources.signals import RandomSteps
from sirl_torch.sources.windows import collected_windows

_WINDOWS = 30  # for each unknown of a row, which averages a nonlinear plant out
_MOST_OF_BUDGET = 0.1  # a model only prepares the learning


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


def measured_model(task: ProblemTask, share: float) -> LinearModel:
    """From short windows over this share of the region."""
    near = replace(task, region=task.region.scaled(share), period=None)
    starts = near.region.sample(_WINDOWS * (task.n_states + task.n_inputs), stream(0, "model"))
    scales = probe(near)
    window = min(exact_window(scales), _MOST_OF_BUDGET * task.budget.left / len(starts))
    data = simulate(near, starts, None, RandomSteps(), scales, window=window)
    return fit_linear_model(collected_windows(data), local=False)
