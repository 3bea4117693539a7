"""Whether limited inputs bring an unstable plant back from the states that its log holds.

The poles of a loop say nothing of this. So the whole controller is run on the log's main
autoregression, from the states that this model estimates along the log. A log of the whole state
also gives starts in the first rows of each episode, which are run on its model of dx/dt.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from sirl_torch._base.algebra import as_array
from sirl_torch.checks.log_curves import estimated_states
from sirl_torch.checks.log_stability import gain_of_controller, holds_of
from sirl_torch.control.controller import Controller
from sirl_torch.control.linear.loop import LinearLoop
from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.control.linear.riccati import growth_rate
from sirl_torch.identification.linear.log_models import LogModels
from sirl_torch.identification.linear.series import Series
from sirl_torch.problems.task import ProblemTask

# These bound the work.
_MOST_STARTS = 1000
_MOST_STEPS = 3000
# A rollout has escaped once an output is this many times as far out as any in the log.
_FAR = 20.0
# The rollouts end once the plant's own instability could have grown by the factor exp of this. If
# no input has been on a limit for so many time constants of the loop, they end before.
_GROWTH_TO_WAIT_FOR = 12.0
_FREE_TIME_CONSTANTS = 2.0


class Escapes(NamedTuple):
    """How many rollouts escaped, of how many."""

    lost: int
    tried: int


def escapes_under_limits(
    task: ProblemTask, models: LogModels, controller: Controller, *, of_whole_state: bool
) -> Escapes:
    """The rollouts of a loop that is stable near the set point. A stable plant needs none."""
    model = models.near_set_point.predictor()
    if controller.limits is None or growth_rate(model.A, model.period) <= 0:
        return Escapes(0, 0)

    series = models.series
    rows = models.near_set_point.rows
    starts = estimated_states(model, series)[_within_region(task, series, rows)]
    escapes = _escapes_on(model, starts, task, models, controller)
    if not of_whole_state or models.derivative_fit is None:
        return escapes

    # An autoregression cannot start where an episode does, and that is often its furthest state.
    first_rows = np.setdiff1d(np.arange(len(series)), rows)
    starts = series.y[_within_region(task, series, first_rows)]
    model = models.derivative_fit.sampled(models.period)
    from_first_rows = _escapes_on(model, starts, task, models, controller)
    return Escapes(escapes.lost + from_first_rows.lost, escapes.tried + from_first_rows.tried)


def _within_region(task: ProblemTask, series: Series, rows: np.ndarray) -> np.ndarray:
    """Those of the rows that lie in the region, thinned to a bounded number."""
    distance = task.region.scaled_distance(torch.tensor(series.y[rows]).to(task.dtype_and_device))
    rows = rows[as_array(distance) <= 1]
    return rows[:: 1 + len(rows) // _MOST_STARTS]


def _escapes_on(
    model: Predictor,
    starts: np.ndarray,
    task: ProblemTask,
    models: LogModels,
    controller: Controller,
) -> Escapes:
    """The rollouts on one model, from its states `starts`, (N, order)."""
    plant_growth = growth_rate(model.A, model.period)
    held = model.held(max(holds_of(models, controller.period)))
    loop = LinearLoop(held, gain_of_controller(controller, task), controller.maps)
    if len(starts) == 0 or loop.growth >= 0 or plant_growth <= 0:
        return Escapes(0, 0)
    steps = math.ceil(min(_MOST_STEPS, _GROWTH_TO_WAIT_FOR / (plant_growth * held.period)))
    free_steps = _FREE_TIME_CONSTANTS / (-loop.growth * held.period)
    far = _FAR * np.abs(models.series.y).max(0)
    return Escapes(_lost(task, held, controller, starts, far, steps, free_steps), len(starts))


def _lost(
    task: ProblemTask,
    model: Predictor,
    controller: Controller,
    x: np.ndarray,
    far: np.ndarray,
    steps: int,
    free_steps: float,
) -> int:
    """How many rollouts from the model's states x, (N, order), take an output past `far`."""
    assert controller.limits is not None
    low, high = controller.limits.unbind(-1)
    memory = controller.initial_memory().expand(len(x), -1)
    B = model.B[:, : task.n_controls]
    lost = 0
    last_on_limit = 0
    for step in range(steps):
        y = x @ model.C.T
        is_near = (np.abs(y) <= far).all(-1)
        lost += int((~is_near).sum())
        if not is_near.any() or step > last_on_limit + model.order + free_steps:
            break
        readings = torch.tensor(y[is_near]).to(memory) + controller.set_point
        u, memory = controller.step(readings, None, memory[torch.tensor(is_near)])
        if ((u <= low) | (u >= high)).any():
            last_on_limit = step
        x = x[is_near] @ model.A.T + as_array(u - controller.trim) @ B.T + model.drift
    return lost
