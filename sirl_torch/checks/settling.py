"""Whether a loop with exogenous states is stable, once the poles of its other states are.

It asks in turn: are the exogenous states left alone? Is the loop linear, so that its poles decide?
If not, do those states stay bounded, and do all rollouts settle?
"""

from dataclasses import dataclass

from torch import Tensor

from sirl_torch.checks.coverage import LeftOut, Starts, beyond_the_budget
from sirl_torch.checks.exosystem import ExogenousMotion, exogenous_motion
from sirl_torch.checks.poles import Poles
from sirl_torch.checks.tracking import (
    TrackingError,
    TrackingReturns,
    TwinTrial,
    error_of_linear_loop,
    is_linear_everywhere,
    outgrows_discount,
)
from sirl_torch.control.controller import Controller
from sirl_torch.problems.exogenous import influence_on_exogenous
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.rollout import feedback_of

# These rollouts cannot end early, so they first get this share of the horizon.
_FIRST_SHARE_OF_HORIZON = 0.25
# This share of the starts are run again with the exogenous states at the set point.
_SHARE_AT_REST = 0.2
# A small budget takes fewer rollouts, but not fewer than this.
_FEWEST_PATHS = 2
# What moves the exogenous states is looked for at no more than so many states.
_MOST_STATES_FOR_INFLUENCE = 20_000


@dataclass(frozen=True)
class Settling:
    """What the test found. Each field is that of `Stability` with the same name."""

    stable: bool | None
    reason: str = ""
    advice: str = ""
    returns: TrackingReturns | None = None
    left_out: LeftOut | None = None
    tracking: TrackingError | None = None


def settling_of(
    task: ProblemTask,
    controller: Controller,
    poles: Poles,
    starts: Starts,
    edge: Tensor,
    horizon: float,
) -> Settling:
    """Whether the states that are not exogenous settle. It may raise `OutOfPlantTime`.

    Args:
        task: Rollouts spend from its budget.
        controller: The one under test.
        poles: Of its loop.
        starts: Those of the rollouts.
        edge: (N, n): states on the region's edge, at which the loop is tried.
        horizon: The most time constants in which a rollout may settle.
    """
    if moved := _if_not_exogenous(task, controller, edge):
        return moved
    motion = exogenous_motion(task, starts.x)

    if is_linear_everywhere(task, controller, poles, edge):
        if not motion.are_bounded and outgrows_discount(task, controller, edge):
            reason = "the exogenous states grow faster than the discount allows for this cost"
            return Settling(False, reason, "raise problem.discount")
        tracking = error_of_linear_loop(task, controller.period, poles, motion, starts.x)
        return Settling(True, tracking=tracking)

    if not motion.are_bounded:
        reason = (
            "the exogenous states grow without bound, and no rollout can show that a loop which is "
            "nonlinear or limited follows them for ever"
        )
        advice = "generate a bounded reference, or make the error from it a state"
        return Settling(None, reason, advice)
    return _by_twins(task, controller, poles, starts, motion, horizon)


def _by_twins(
    task: ProblemTask,
    controller: Controller,
    poles: Poles,
    starts: Starts,
    motion: ExogenousMotion,
    horizon: float,
) -> Settling:
    """What rollouts beside their twins show, from as many of the starts as the budget covers."""
    if starts.are_over_region:
        starts = starts.with_some_at_zero(task.is_exogenous, _SHARE_AT_REST)
    first = TwinTrial.of(task, controller.period, poles, motion, _FIRST_SHARE_OF_HORIZON * horizon)
    whole = TwinTrial.of(task, controller.period, poles, motion, horizon)
    affordable = task.budget.left / (2 * (first.duration + whole.duration))
    tried = starts.some(int(max(_FEWEST_PATHS, min(len(starts.x), affordable))))

    returns = first.run(task, controller, tried.x, tried.is_inside)
    has_settled = returns.have_joined and returns.returned.all()
    may_yet_settle = returns.paths.finished.all() and not returns.paths.escaped.any()
    if may_yet_settle and not has_settled:
        returns = whole.run(task, controller, tried.x, tried.is_inside)

    if not returns.returned.all():
        return _by_unsettled(returns, starts.words)
    if moved := _if_not_exogenous(task, controller, returns.paths.states.flatten(0, 1)):
        return moved
    left_out = None
    if len(tried.x) < len(starts.x):
        left_out = beyond_the_budget(len(tried.x), len(starts.x))
    return Settling(True, returns=returns, left_out=left_out, tracking=returns.tracking)


def _by_unsettled(returns: TrackingReturns, origin: str) -> Settling:
    """The failure of a loop, some of whose rollouts from `origin` did not settle."""
    n_lost = int((~returns.returned).sum())
    lost = f"{n_lost} of {len(returns.returned)} rollouts"
    if n_lost == returns.undecided.sum():
        reason = f"{lost} were too stiff to follow through a cycle of the exogenous states"
        advice = "bring the rates of the loop and of the exogenous states nearer to each other"
        return Settling(None, reason, advice, returns)
    if n_lost == returns.n_outside:
        reason = f"{lost} from {origin} settle far outside the region"
        advice = "widen problem.region to hold the steady motion, or narrow it in the reference"
        return Settling(False, reason, advice, returns)
    reason = f"{lost} from {origin} escape, or do not settle into one motion for each reference"
    advice = (
        "shrink problem.region, lower problem.discount, use richer networks, and check that the "
        "inputs can follow the reference within their limits"
    )
    return Settling(False, reason, advice, returns)


def _if_not_exogenous(task: ProblemTask, controller: Controller, x: Tensor) -> Settling | None:
    """The failure of a loop that moves an exogenous state at any of the states x, or None.

    The problem has tried that in its region, but a loop may go further and use larger inputs.
    """
    x = x[:: 1 + len(x) // _MOST_STATES_FOR_INFLUENCE]
    u = feedback_of(task, controller)(x)
    influence = influence_on_exogenous(task, task.problem.state_names, x, u)
    if influence is None:
        return None
    reason = f"under this controller {influence}, which is declared exogenous"
    return Settling(False, reason, "list in problem.exogenous only states that move by themselves")
