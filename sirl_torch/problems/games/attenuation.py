"""The gain from disturbance to cost, on a linear model whose last inputs are the disturbances."""

import math

import numpy as np
import torch
from scipy.linalg import expm
from torch import Tensor

from sirl_torch._base.algebra import as_array
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.control.linear.model import LinearModel
from sirl_torch.control.linear.riccati import solve_riccati
from sirl_torch.problems.task import ProblemTask

_RANGE = 1e6  # levels are sought between this and its inverse, times their natural size
_TRACE = 1e-10  # of a typical cost, on every state, which keeps the equation well posed
# A disturbance does not wait for the controller's samples, so it may change this often in a period.
_PARTS = 16


def least_level(
    model: LinearModel,
    task: ProblemTask,
    gain: Tensor | None = None,
    memory: LinearMemory | None = None,
) -> float:
    """The least attenuation that any controller meets, or that u = -gain x does with its memory.

    It is found by bisection on the Riccati equation, and is infinite if nothing is stabilised.
    """
    n, m, weights = task.n_states, task.n_controls, task.local_cost
    size, inputs = as_array(task.region.scale), as_array(task.natural_input())
    plant, cost = as_array(torch.cat([model.A, model.B], 1)), weights.rate
    typical = weights.R[0, 0] * inputs[0] ** 2
    A, B, D = np.split(plant / size[:, None], [n, n + m], 1)
    norm = np.linalg.norm
    natural = float(norm(D) * typical**0.5 / (norm(A * size) + norm(B * inputs[:m])))
    cost[n + m :], cost[:n, :n] = 0.0, cost[:n, :n] + np.diag(_TRACE * typical / size**2)
    plant, span = plant - weights.discount / 2 * np.eye(*plant.shape), 1.0
    if task.period is not None:
        span = task.period / _PARTS
        plant, cost = _over_a_period(plant, cost, m, span, weights.discount)
    if gain is not None:
        plant, cost = _closed(plant, cost, as_array(gain), memory)
        size, m = np.resize(size, len(plant)), 0
    controls = np.r_[size, inputs[:m]]
    disturbances = np.arange(len(cost)) >= len(controls)

    def met(level: float) -> bool:
        units = np.r_[controls, np.full(disturbances.sum(), (typical / span) ** 0.5 / level)]
        A, B = np.split(plant * units / size[:, None], [len(size)], 1)
        game = cost * np.outer(units, units) / typical - np.diag(disturbances)
        try:
            solve_riccati(A, B, game, sampled=task.period is not None)
        except ValueError:
            return False
        return True

    low, high = natural / _RANGE, natural * _RANGE
    if natural == 0 or not (math.isfinite(natural) and met(high)):
        return math.inf if natural else 0.0
    while high > 1.00001 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if met(middle) else (middle, high)
    return high


def _over_a_period(
    plant: np.ndarray, rate: np.ndarray, m: int, span: float, discount: float
) -> tuple[np.ndarray, np.ndarray]:
    """The next state and the cost, of [x, u, d in each part], by Van Loan's method."""
    n, width = plant.shape
    whole = np.r_[plant, -discount / 2 * np.eye(m, width, n), np.zeros((width - n - m, width))]
    blocks = expm(span * np.block([[-whole.T, rate], [0 * whole, whole]]))
    step = blocks[width:, width:]
    part, signals = step.T @ blocks[:width, width:], np.eye(n + m + _PARTS * (width - n - m))
    now, cost = signals[: n + m], 0 * signals
    for disturbance in np.split(signals[n + m :], _PARTS):
        now = np.r_[now, disturbance]
        now, cost = step[: n + m] @ now, cost + now.T @ part @ now
    return now[:n], cost


def _closed(
    plant: np.ndarray, cost: np.ndarray, gain: np.ndarray, memory: LinearMemory | None
) -> tuple[np.ndarray, np.ndarray]:
    """The same two matrices of [x, memory, d], once the controller sets u."""
    m, n = gain.shape
    A, B, C, D = (memory or LinearMemory.none(n, m)).linear(gain)
    x, remembered, d = np.split(np.eye(len(cost) - m + len(A)), [n, n + len(A)])
    signals = np.r_[x, C @ remembered + D[:, :n] @ x, d]
    return np.r_[plant @ signals, A @ remembered + B[:, :n] @ x], signals.T @ cost @ signals
