"""A linear model dx/dt = A x + B u, fitted to windows."""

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

# A model is measured on this many windows for each unknown of a row of [A, B], which averages a
# nonlinear plant out.
_WINDOWS_PER_UNKNOWN = 30
# A model only prepares the learning, so it takes at most this share of the plant time that is left.
_MOST_OF_BUDGET = 0.1
# A local fit adds this share of the median to each squared distance, so that no window near the
# origin outweighs all others.
_DISTANCE_FLOOR = 0.3


def fit_linear_model(windows: Windows, *, local: bool = True) -> LinearModel:
    """The least-squares fit of A and B to the plant's equation, integrated over each window.

        change in x = A (integral of x) + B (integral of u)

    A `local` fit favours the windows near the origin.
    """
    if local:
        windows = windows.weighted(_closeness_to_origin(windows))
    x = windows.states
    n = x.shape[-1]
    change = (windows.difference.unsqueeze(-1) * x).sum(-2)
    x_and_u = torch.cat([x, windows.inputs], -1)
    integrals = (windows.quadrature.unsqueeze(-1) * x_and_u).sum(-2)
    solution = least_squares(integrals, change)
    return LinearModel(A=solution[:n].T, B=solution[n:].T)


def _closeness_to_origin(windows: Windows) -> torch.Tensor:
    """A weight for each window, which falls as 1 / |x|^2 with each state in units of its RMS."""
    x = windows.states
    scale = rms(x.flatten(0, 1), 0).clamp_min(tiny(x))
    squared_distance = windows.mean((x / scale).square()).sum(-1)
    return 1 / (squared_distance + _DISTANCE_FLOOR * squared_distance.median() + tiny(x))


def measured_model(task: ProblemTask, share: float) -> LinearModel:
    """A linear model from short simulated windows, which start within this share of the region."""
    local_task = replace(task, region=task.region.scaled(share), period=None)
    n_windows = _WINDOWS_PER_UNKNOWN * (task.n_states + task.n_inputs)
    starts = local_task.region.sample(n_windows, stream(0, "model"))
    scales = probe(local_task)
    affordable_window = _MOST_OF_BUDGET * task.budget.left / len(starts)
    window = min(exact_window(scales), affordable_window)
    data = simulate(local_task, starts, None, RandomSteps(), scales, window=window)
    return fit_linear_model(collected_windows(data), local=False)
