"""Whether the trim holds the set point, and where the loop comes to rest."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.algebra import as_array
from sirl_torch.checks.log_stability import gain_of_controller, holds_of
from sirl_torch.control.controller import Controller
from sirl_torch.control.linear.equilibria import steady_state
from sirl_torch.control.linear.loop import LinearLoop
from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.identification.linear.log_models import LogModels
from sirl_torch.identification.linear.series import spread
from sirl_torch.identification.ode.collocation import Field, Steps
from sirl_torch.identification.ode.equilibrium import (
    Point,
    drifts_at,
    jacobian,
    nearest_equilibrium,
    rest_of_loop,
    sizes_of,
)
from sirl_torch.identification.ode.model import FittedODE
from sirl_torch.problems.task import ProblemTask

# On linear models, an offset is real if it exceeds this many standard deviations of the offsets on
# so many drawn models.
_OFFSET_DEVIATIONS = 4.0
_DRAWN_MODELS = 16
# The data do not rule out a rest that lies this many standard deviations from the likeliest.
_POSSIBLE_DEVIATIONS = 3.0


@dataclass(frozen=True, kw_only=True)
class Rest:
    """Where the loop comes to rest by the data, and why there. All is in the plant's own units.

    Attributes:
        names: Of the n states or outputs.
        sizes: (n,), their standard deviations in the data.
        offset: (n,), from the set point to where the loop rests, or infinite if it finds no rest.
        scatter: (n,), the standard deviation of that offset.
        offset_under_best_trim: (n,). It is zero if any input holds the set point.
        trim: (m,), the controller's.
        best_trim: (m,), the one that the data show.
        is_certain: Whether the data tell the offset from none.
    """

    names: tuple[str, ...]
    sizes: np.ndarray
    offset: np.ndarray
    scatter: np.ndarray
    offset_under_best_trim: np.ndarray
    trim: np.ndarray
    best_trim: np.ndarray
    is_certain: bool

    @property
    def distance(self) -> float:
        """The largest offset, in standard deviations of the data."""
        return float(np.abs(self.offset / self.sizes).max())

    @property
    def distance_under_best_trim(self) -> float:
        """The same under the best trim."""
        return float(np.abs(self.offset_under_best_trim / self.sizes).max())

    @property
    def possible_offset(self) -> np.ndarray:
        """The size of the largest offset, (n,), that the data do not rule out."""
        return np.abs(self.offset) + _POSSIBLE_DEVIATIONS * self.scatter

    def measures(self) -> dict[str, Any]:
        """Its entries of `Result.evidence`."""
        return {
            "steady_offset": self.distance,
            "offset_at_rest": self.offset.tolist(),
            "trim_by_data": self.best_trim.tolist(),
        }


def rest_on_linear_models(
    task: ProblemTask, models: LogModels, controller: Controller
) -> Rest | None:
    """The rest by an autoregression of the data, or None if the loop does not decay on that."""
    gain = gain_of_controller(controller, task)
    hold = max(holds_of(models, controller.period))

    def loop_around(model: Predictor) -> LinearLoop:
        return LinearLoop(model.held(hold), gain, controller.maps)

    model = models.near_set_point.predictor()
    loop = loop_around(model)
    if not loop.growth < 0:
        return None
    offset = loop.rest().y
    drawn = models.near_set_point.plausible(_DRAWN_MODELS, 1.0, np.random.default_rng(0))
    try:
        scatter = np.std([loop_around(each).rest().y for each in drawn], axis=0)
    except np.linalg.LinAlgError:
        # On a model that the data allow, the loop has no single point of rest.
        scatter = np.full_like(offset, math.inf)

    best = steady_state(model, task.lq_weights, model.drift[:, None], -model.offset[:, None])
    retrimmed = replace(model, drift=model.drift + model.B @ best.u[:, 0])
    trim = as_array(task.problem.trim)
    controls = slice(task.n_controls)
    return Rest(
        names=tuple(task.problem.state_names),
        sizes=spread(models.series.y),
        offset=offset,
        scatter=scatter,
        offset_under_best_trim=loop_around(retrimmed).rest().y,
        trim=trim[controls],
        best_trim=(trim + best.u[:, 0])[controls],
        is_certain=bool((np.abs(offset) > _OFFSET_DEVIATIONS * scatter).any()),
    )


def rest_on_ode(task: ProblemTask, ode: FittedODE, steps: Steps, controller: Controller) -> Rest:
    """The rest by a fitted ODE of these steps, which are in the plant's own coordinates."""
    problem = task.problem
    wanted = Point(problem.set_point, problem.trim)
    sizes = sizes_of(steps)
    is_certain = drifts_at(ode, steps, wanted)

    best = wanted
    offset = offset_under_best_trim = np.zeros(task.n_states)
    if is_certain:
        best = nearest_equilibrium(ode, wanted, sizes, task.n_controls) or wanted

        def retrimmed(x: Tensor, u: Tensor) -> Tensor:
            return ode(x, u + best.u - wanted.u)

        offset = _offset(task, loop_rest(task, ode, controller, sizes))
        offset_under_best_trim = _offset(task, loop_rest(task, retrimmed, controller, sizes))

    controls = slice(task.n_controls)
    return Rest(
        names=tuple(problem.state_names),
        sizes=as_array(sizes.x),
        offset=offset,
        scatter=_scatter_on_ode(task, ode, controller, sizes),
        offset_under_best_trim=offset_under_best_trim,
        trim=as_array(wanted.u[controls]),
        best_trim=as_array(best.u[controls]),
        is_certain=is_certain,
    )


def _scatter_on_ode(
    task: ProblemTask, ode: FittedODE, controller: Controller, sizes: Point
) -> np.ndarray:
    """How far the standard error of dx/dt at the set point moves the loop's rest, (n,)."""
    if controller.tracks:
        return np.zeros(task.n_states)
    problem = task.problem
    feedback = _feedback_with_disturbances(task, controller)
    slopes = jacobian(lambda x: ode(x, feedback(x)), problem.set_point, sizes.x)
    errors = ode.standard_error(problem.set_point[None], problem.trim[None])[0]
    # Each column is the shift by the error of one state's equation.
    shifts, _ = torch.linalg.solve_ex(slopes, errors.diag())
    return as_array(shifts.norm(dim=1))


def _offset(task: ProblemTask, rest: Point | None) -> np.ndarray:
    if rest is None:
        return np.full(task.n_states, math.inf)
    return as_array(rest.x - task.problem.set_point)


def loop_rest(task: ProblemTask, ode: Field, controller: Controller, sizes: Point) -> Point | None:
    """Where the ODE rests under the controller, or None if no rest is found near the set point."""
    problem = task.problem
    if controller.tracks:
        # Integral action finds the input that comes nearest to holding the set point.
        wanted = Point(problem.set_point, problem.trim)
        return nearest_equilibrium(ode, wanted, sizes, task.n_controls)
    feedback = _feedback_with_disturbances(task, controller)
    return rest_of_loop(ode, feedback, problem.set_point, sizes.x)


def _feedback_with_disturbances(
    task: ProblemTask, controller: Controller
) -> Callable[[Tensor], Tensor]:
    """The controller's static law, followed by the trim of any disturbances."""

    def feedback(x: Tensor) -> Tensor:
        disturbances = task.problem.trim[task.n_controls :].expand(len(x), -1)
        return torch.cat([controller.feedback(x), disturbances], -1)

    return feedback
