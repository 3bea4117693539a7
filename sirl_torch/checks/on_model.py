"""The tests of a controller that was learned on a fitted ODE: how far that model can be trusted."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import tiny
from sirl_torch.checks.rest import loop_rest
from sirl_torch.checks.stability import Stability, check_stability
from sirl_torch.control.controller import Controller
from sirl_torch.identification.ode.equilibrium import Point, jacobian, linearised
from sirl_torch.identification.ode.model import FittedODE
from sirl_torch.identification.ode.source import on_model
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.rollout import feedback_of

# The model's uncertainty is measured at about this many states along the controller's paths.
_STATES_ALONG_PATHS = 500
# This quantile of it counts, since a brief pass through unknown states does little harm.
_UNCERTAINTY_QUANTILE = 0.9
# The loop is tried on the model from about this many states of a log, and on each other member of
# the ensemble from every third of them.
_STARTS = 150
# A hold that is below this share of the loop's fastest time constant shifts its phase by less than
# 9 degrees. Rollouts leave it out, since each sample would take a step.
_SLIGHT_HOLD = 0.3
# A smaller prediction error would print as none.
_LEAST_NAMED_ERROR = 0.001


class Trial(NamedTuple):
    """An episode on the plant under the controller.

    Attributes:
        start: Its first state, in the plant's own coordinates.
        seconds: How long it lasted.
        cost: Over that time.
        outcome: "returned", "lost", or "cut short" if it ended under way and the model would
            return.
        offset: How far from the set point it ended, by the states' names and in their own units.
            Earlier releases did not store it.
        stood_beside: Whether it came to a standstill that is clearly off the set point.
    """

    start: list[float]
    seconds: float
    cost: float
    outcome: str
    offset: dict[str, float] | None = None
    stood_beside: bool = False


@dataclass(frozen=True)
class ModelTests:
    """What speaks for and against a fitted ODE.

    Attributes:
        prediction_error: On steps that the model had not seen, over the states' sizes.
        doubt: The model's relative uncertainty along the controller's paths.
        ensemble_agrees: Whether the loop fares the same on every member of the model's ensemble.
        trials: Those of this controller. None stands for a log, which allows none.
        negativity: How far the critic dips below zero, relative to its largest size.
    """

    prediction_error: float
    doubt: float | None = None
    ensemble_agrees: bool | None = None
    trials: tuple[Trial, ...] | None = None
    negativity: float = 0.0

    def with_outcome(self, outcome: str) -> list[Trial]:
        """The trials that ended in this way."""
        return [trial for trial in self.trials or () if trial.outcome == outcome]

    @property
    def accuracy(self) -> str:
        """The words that follow "predicts held-out steps of a log"."""
        if self.prediction_error < _LEAST_NAMED_ERROR:
            return "about as well as their noise allows"
        return f"within {self.prediction_error:.1%} beyond their noise"

    def measures(self) -> dict[str, Any]:
        """Its entries of `Result.evidence`."""
        measures: dict[str, Any] = {"prediction_error": self.prediction_error}
        if self.doubt is not None:
            measures["model_doubt"] = self.doubt
        if self.trials is not None:
            measures["trials"] = [trial._asdict() for trial in self.trials]
        return measures


class OnModel(NamedTuple):
    """The loop around a fitted ODE, and how far that model can be trusted."""

    stability: Stability
    tests: ModelTests


def try_on_ode(
    task: ProblemTask, ode: FittedODE, controller: Controller, visited: Tensor, error: float
) -> OnModel:
    """The tests of a controller on the ODE of a log, and on the other members of its ensemble.

    The rollouts start at some of the deviations `visited`, (N, n). `error` is the model's on
    held-out steps.
    """
    starts = visited[:: 1 + len(visited) // _STARTS]
    unheld = _without_slight_hold(task, ode, controller)
    if not controller.has_memory:
        controller = unheld
    stability = stability_on(task, ode, controller, starts)
    doubt = doubt_along(task, ode, controller, stability)

    # A failure may be at a single start, so the other members repeat just the same test. Otherwise
    # they only show whether the model's errors matter, and a shorter test will do.
    if stability.stable:
        starts = starts[::3]
        controller = unheld
    # The first member was fitted to all the data, and is the model itself.
    members = [FittedODE(ode.n_states, ode.n_inputs, [member]) for member in ode.members[1:]]
    agrees = all(
        stability_on(task, member, controller, starts).stable == stability.stable
        for member in members
    )
    return OnModel(stability, ModelTests(error, doubt, agrees))


def _without_slight_hold(task: ProblemTask, ode: FittedODE, controller: Controller) -> Controller:
    """The controller's static law in continuous time if its hold is slight, or else itself."""
    if controller.period is None:
        return controller
    problem = task.problem
    sizes = Point(task.region.scale, task.natural_input())
    model = linearised(ode, Point(problem.set_point, problem.trim), sizes)
    slopes = jacobian(feedback_of(task, controller), task.origin, sizes.x)
    closed_loop = (model.A + model.B @ slopes).nan_to_num()
    fastest = float(torch.linalg.eigvals(closed_loop).abs().max())
    if fastest * controller.period >= _SLIGHT_HOLD:
        return controller
    return task.changed(period=None).controller(controller.network)


def states_to_start_from(task: ProblemTask, states: Tensor) -> Tensor:
    """Those of a log's deviations, (N, n), that lie in the region; or all, if none does."""
    visited = task.region.wrap(states)
    inside = visited[task.region.scaled_distance(visited) <= 1]
    return inside if len(inside) else visited


def sizes_for_prediction(task: ProblemTask, states: Tensor) -> Tensor:
    """The sizes, (n,), against which the prediction of a log's deviations, (N, n), is measured."""
    return task.region.wrap(states).abs().amax(0).minimum(task.region.scale)


def stability_on(
    task: ProblemTask, ode: FittedODE, controller: Controller, starts: Tensor
) -> Stability:
    """Whether the loop around the ODE comes to rest from the deviations `starts`, (N, n).

    Under a wrong trim it rests off the set point. The paths are then deviations from that rest.
    """
    rest = loop_rest(task, ode, controller, Point(task.region.scale, task.natural_input()))
    if rest is None:
        return Stability(False, math.nan, "the loop finds no rest near the set point")
    starts = starts + (task.problem.set_point - rest.x)
    return check_stability(on_model(task, ode, rest), controller, starts=starts)


def doubt_along(
    task: ProblemTask, ode: FittedODE, controller: Controller, stability: Stability
) -> float | None:
    """The model's relative uncertainty along the rollouts that returned, or None if none did."""
    if stability.returns is None:
        return None
    x = stability.returns.visited(_STATES_ALONG_PATHS)
    if len(x) == 0:
        return None
    u = feedback_of(task, controller)(x)
    doubt = ode.uncertainty(x + task.problem.set_point, u + task.problem.trim)
    return float(torch.quantile(doubt, _UNCERTAINTY_QUANTILE))


def negativity_at(critic: nn.Module, x: Tensor) -> float:
    """How far the critic dips below zero at the deviations x, relative to its largest size."""
    values = critic(x)
    return max(0.0, float(-values.min() / values.abs().max().clamp_min(tiny(x))))
