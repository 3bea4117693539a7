"""The gain from disturbance to cost, on a linear model whose last inputs are the disturbances.

A controller meets the attenuation level a if, from rest and under every disturbance d,

    integral of cost(x, u)  <=  a^2 integral of d'd.

Some controller does so exactly when the zero-sum game with the cost rate cost(x, u) - a^2 d'd has a
value. So the least level, which is the H-infinity norm, is found by bisection on the game's Riccati
equation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import expm
from torch import Tensor

from sirl_torch._base.algebra import as_array
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.control.linear.model import LinearModel
from sirl_torch.control.linear.riccati import solve_riccati
from sirl_torch.problems.task import ProblemTask

# The level is sought within this factor of a first estimate, on either side.
_SEARCH_RANGE = 1e6
# The bisection ends when its bounds are within this factor of each other.
_RESOLUTION = 1.00001
# Every state is given this share of a typical cost, which keeps the equation well posed.
_REGULARISATION = 1e-10
# A disturbance does not wait for the controller's samples, so it may change this often in a period.
_STEPS_PER_PERIOD = 16


class _Game(NamedTuple):
    """A linear plant and a quadratic cost in the signals s = [x, u, d].

    `dynamics` s is dx/dt, and s' `cost` s is the cost rate. In a sampled game they are the next
    state and the cost of a period. The term -a^2 d'd is not yet in the cost.
    """

    dynamics: np.ndarray  # [A, B, D]
    cost: np.ndarray


def least_level(
    model: LinearModel,
    task: ProblemTask,
    gain: Tensor | None = None,
    memory: LinearMemory | None = None,
) -> float:
    """The least attenuation level that any controller meets, or that u = -gain x does.

    `memory` is that of the controller with this gain. The level is infinite if the plant is not
    stabilised, and zero if the disturbances do not move it.
    """
    state_units = as_array(task.region.scale)
    control_units = as_array(task.natural_input())[: task.n_controls]
    weights = task.local_cost
    cost_unit = weights.R[0, 0] * control_units[0] ** 2

    dynamics = as_array(torch.cat([model.A, model.B], 1))
    estimate = _estimate_level(dynamics, state_units, control_units, cost_unit)
    if estimate == 0:
        return 0.0
    if not math.isfinite(estimate):
        return math.inf

    n, m = task.n_states, task.n_controls
    cost = weights.rate
    cost[n + m :] = 0.0
    cost[:n, :n] += np.diag(_REGULARISATION * cost_unit / state_units**2)
    # A discount is the same as a decay of every signal at half its rate.
    decay = weights.discount / 2
    game = _Game(dynamics - decay * np.eye(*dynamics.shape), cost)

    # In a sampled game, each entry of d is held for this time, and costs a^2 d^2 times as much.
    disturbance_time = 1.0
    if task.period is not None:
        disturbance_time = task.period / _STEPS_PER_PERIOD
        game = _sample(game, m, disturbance_time, decay)
    if gain is not None:
        game = _close_loop(game, as_array(gain), memory)
        # The memory repeats the states' units, and no control is left to choose.
        state_units = np.resize(state_units, len(game.dynamics))
        control_units = np.zeros(0)
    n_disturbances = len(game.cost) - len(state_units) - len(control_units)
    is_disturbance = np.arange(len(game.cost)) >= len(game.cost) - n_disturbances

    def is_met(level: float) -> bool:
        # The game is solved in units in which the term in the disturbances is just -d'd.
        disturbance_unit = (cost_unit / disturbance_time) ** 0.5 / level
        units = np.hstack([state_units, control_units, np.full(n_disturbances, disturbance_unit)])
        A, B = np.hsplit(game.dynamics * units / state_units[:, None], [len(state_units)])
        scaled_cost = game.cost * np.outer(units, units) / cost_unit - np.diag(is_disturbance)
        try:
            solve_riccati(A, B, scaled_cost, sampled=task.period is not None)
        except ValueError:
            return False
        return True

    return _bisect(is_met, estimate / _SEARCH_RANGE, estimate * _SEARCH_RANGE)


def _estimate_level(
    dynamics: np.ndarray, state_units: np.ndarray, control_units: np.ndarray, cost_unit: float
) -> float:
    """The level's order of magnitude: sqrt(cost_unit) |D| / (|A| + |B|), in the given units."""
    n = len(state_units)
    m = len(control_units)
    A, B, D = np.hsplit(dynamics / state_units[:, None], [n, n + m])
    plant_speed = np.linalg.norm(A * state_units) + np.linalg.norm(B * control_units)
    return float(np.linalg.norm(D) * cost_unit**0.5 / plant_speed)


def _bisect(is_met: Callable[[float], bool], low: float, high: float) -> float:
    """The least level between the bounds that is met, or infinity if not even `high` is."""
    if not is_met(high):
        return math.inf
    while high > _RESOLUTION * low:
        middle = math.sqrt(low * high)
        if is_met(middle):
            high = middle
        else:
            low = middle
    return high


def _sample(game: _Game, m: int, step_time: float, decay: float) -> _Game:
    """The game over one period, in the signals [x, u, d of the first step, ..., d of the last].

    The m controls are held for the whole period, and each d for `step_time`. Within a step,
    ds/dt = M s for s = [x, u, d]. Van Loan's method gives the step's map and its cost together:

        expm(step_time [[-M', cost], [0, M]]) = [[..., inv(step_map') step_cost], [0, step_map]]
    """
    n, width = game.dynamics.shape
    n_disturbances = width - n - m
    control_rows = -decay * np.eye(m, width, k=n)
    disturbance_rows = np.zeros((n_disturbances, width))
    M = np.vstack([game.dynamics, control_rows, disturbance_rows])
    exponential = expm(step_time * np.block([[-M.T, game.cost], [np.zeros_like(M), M]]))
    step_map = exponential[width:, width:]
    step_cost = step_map.T @ exponential[:width, width:]

    # Each of the next matrices maps the period's signals to what it is named after.
    signals = np.eye(n + m + _STEPS_PER_PERIOD * n_disturbances)
    x_and_u = signals[: n + m]
    period_cost = np.zeros_like(signals)
    for d in np.vsplit(signals[n + m :], _STEPS_PER_PERIOD):
        s = np.vstack([x_and_u, d])
        period_cost = period_cost + s.T @ step_cost @ s
        x_and_u = step_map[: n + m] @ s
    return _Game(dynamics=x_and_u[:n], cost=period_cost)


def _close_loop(game: _Game, gain: np.ndarray, memory: LinearMemory | None) -> _Game:
    """The game in the signals [x, the controller's memory, d], once the controller sets u."""
    m, n = gain.shape
    if memory is None:
        memory = LinearMemory.none(n, m)
    controller = memory.linear(gain)
    k = len(controller.A)
    n_disturbances = len(game.cost) - n - m

    # Each of these matrices maps the new signals to what it is named after. The reference is zero.
    x, controller_state, d = np.vsplit(np.eye(n + k + n_disturbances), [n, n + k])
    u = controller.C @ controller_state + controller.D[:, :n] @ x
    next_controller_state = controller.A @ controller_state + controller.B[:, :n] @ x
    s = np.vstack([x, u, d])
    return _Game(
        dynamics=np.vstack([game.dynamics @ s, next_controller_state]), cost=s.T @ game.cost @ s
    )
