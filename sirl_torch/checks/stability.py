"""Whether a controller stabilises the plant.

The loop is first linearised at the set point. A pole to the right of the axis, or too near it,
settles the matter, and so do stable poles of a loop that is linear throughout. Any other loop is
then run from the region's edge and from inside it, and every path must return.

With exogenous states, the poles are those of the other states, and `settling` does the rest.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sirl_torch._base.budget import OutOfPlantTime
from sirl_torch._base.checks import count, matrix, positive
from sirl_torch._base.randomness import stream
from sirl_torch.checks.check import Check, Finding, needs_plant
from sirl_torch.checks.coverage import LeftOut, Starts, beyond_the_budget, beyond_the_filter
from sirl_torch.checks.poles import LocalLoop, Poles, poles_of
from sirl_torch.checks.requirement import Requirement
from sirl_torch.checks.returns import SETTLED, Returns, returns_of
from sirl_torch.checks.settling import settling_of
from sirl_torch.checks.tracking import TrackingError
from sirl_torch.control.controller import Controller
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.rollout import roll_out
from sirl_torch.sources.source import Source

# Rollouts may take this share of the plant time that is left. Tests along them follow.
SHARE_FOR_ROLLOUTS = 0.8
# A small budget takes fewer paths, so that each may last this many time constants; but not fewer
# paths than this.
_TIME_CONSTANTS_ON_A_BUDGET = 10
_FEWEST_PATHS = 2


@dataclass(frozen=True)
class Stability:
    """What a test of stability found.

    Attributes:
        stable: None if the test could not settle it.
        growth: The real part of the rightmost closed-loop pole, in 1/s.
        reason: Why the loop is not shown to be stable.
        advice: The remedy, where the test itself shows one.
        returns: The rollouts, if any were needed.
        local: The linearised loop, on a plant.
        of_actor_alone: Whether the rollouts ran with no memory and no stage of the user's, so that
            V should be their cost.
        task: The one whose plant the rollouts ran on, which may be a fitted model.
        left_out: The part of the region of which `stable` says nothing, if there is one.
        tracking: The tracking error of a stable loop with exogenous states.
    """

    stable: bool | None
    growth: float
    reason: str = ""
    advice: str = ""
    returns: Returns | None = None
    local: LocalLoop | None = None
    of_actor_alone: bool = False
    task: ProblemTask | None = None
    left_out: LeftOut | None = None
    tracking: TrackingError | None = None

    def measures(self) -> dict[str, Any]:
        """Its entries of `Result.evidence`."""
        measures: dict[str, Any] = {"stable": self.stable, "rightmost_pole": self.growth}
        if self.tracking is not None:
            measures |= self.tracking.measures()
        if self.returns is None:
            return measures
        measures["returning"] = self.returns.share
        measures["closed_loop_cost"] = self.returns.cost
        measures["rest_distance"] = self.returns.rest_distance
        if self.returns.limit_reach is not None:
            measures["limit_reach"] = self.returns.limit_reach
        if self.left_out is not None:
            measures["left_out"] = self.left_out.share
        return measures


def on_the_axis(growth: float) -> Stability:
    """The failure of a loop whose rightmost pole cannot be told from one on the imaginary axis."""
    return Stability(
        False,
        growth,
        f"the closed loop has a pole at {growth:+.3g}, which is on the axis to within the error",
        "weigh every state that drifts in problem.Q, and check that the inputs can move it",
    )


class LoopEvidence(NamedTuple):
    """What a check of the closed loop gives to the verdict."""

    stability: Stability
    requirement: Requirement | None = None


class StabilityCheck(Check):
    """The verdict's test of stability on a plant: the poles at the set point, and then rollouts.

    A linear loop needs no rollouts, unless `starts` are given. With stages of your own, rollouts
    alone decide. With exogenous states, the others must settle into one motion for each reference.
    Give one with other numbers in `checks=[...]`, as a further test. A failure makes the run
    `not_stabilizing`.

    Args:
        n_starts: Random states on the region's edge, from which rollouts start. A quarter as many
            again lie near the centres of its faces, and as many inside the region.
        horizon: How long a rollout may last, in time constants of the loop's slowest pole.
        starts: (N, n), in the plant's own coordinates. They take the place of all others.

    Examples:
        >>> limited = sirl.make_problem("formulas", f=["x1"], g=[[1]], input_limits=2)
        >>> from_afar = sirl.StabilityCheck(starts=[[1.5], [3.0]])
        >>> sirl.fit(limited, checks=[from_afar]).reason
        '1 of 2 rollouts from the given starts do not return to rest'
    """

    def __init__(self, *, n_starts: int = 48, horizon: float = 60.0, starts: Any = None) -> None:
        self.n_starts = count("n_starts", n_starts, least=4, most=100_000)
        self.horizon = positive("horizon", horizon)
        self.starts = None if starts is None else matrix("starts", starts)

    def unsupported(self, task: ProblemTask) -> str | None:
        if self.starts is not None and self.starts.shape[1] != task.n_states:
            return f"give each of its starts {task.n_states} states"
        return needs_plant(task)

    def __call__(
        self, task: ProblemTask, controller: Controller, critic: nn.Module, source: Source
    ) -> Finding:
        stability = self.measure(task, controller)
        left_out = stability.left_out
        if left_out is not None:
            return Finding(False, left_out.reason, left_out.advice, stability.measures())
        return Finding(
            bool(stability.stable),
            stability.reason,
            stability.advice,
            stability.measures(),
            verdict="not_stabilizing",
        )

    def gather(
        self, task: ProblemTask, controller: Controller, actor: nn.Module, policy_error: float
    ) -> LoopEvidence:
        """The verdict's tests of the closed loop. A kind of problem may add its own.

        Args:
            task: The tests leave a part of its budget for later ones.
            controller: The one under test.
            actor: The controller's, with any disturbances that it also gives.
            policy_error: As estimated, relative to the largest input.
        """
        stability = self.measure(task.spending(SHARE_FOR_ROLLOUTS), controller, policy_error)
        return LoopEvidence(stability)

    @torch.no_grad()
    def measure(
        self,
        task: ProblemTask,
        controller: Controller,
        policy_error: float = 0.0,
        *,
        keeping_limits: bool = True,
        data_states: Tensor | None = None,
    ) -> Stability:
        """Whether the controller stabilises the task's plant.

        Args:
            task: Rollouts spend from its budget.
            controller: The one under test.
            policy_error: Relative. A pole that it could move across the axis is not stable.
            keeping_limits: Whether a rollout that passes a state limit is a failure.
            data_states: (N, n): deviations to start the rollouts from, in place of all others.
        """
        edge = self._edge(task)
        poles = poles_of(task, _without_user_stages(task, controller), edge, policy_error)
        if poles is None:
            return Stability(False, math.inf, "the closed loop gives NaN or infinity")

        # A user's stage may be a dead zone or a trigger, whose slope says nothing about the loop.
        # The poles are then those without it, and they only set the time scale of the rollouts.
        if not controller.user_stages:
            if not poles.are_stable:
                return replace(_by_poles(poles), local=poles.loop)
            over_region = data_states is None and self.starts is None
            is_linear = poles.hold_everywhere and not _may_meet_a_limit(task, controller)
            if over_region and is_linear and not task.exogenous:
                return Stability(True, poles.growth, local=poles.loop)

        starts = self._starts(task, edge, data_states)
        try:
            if task.exogenous:
                settling = settling_of(task, controller, poles, starts, edge, self.horizon)
                stability = Stability(growth=poles.growth, **vars(settling))
            else:
                stability = self._by_rollouts(task, controller, starts, poles, keeping_limits)
        except OutOfPlantTime:
            reason = "verdict_duration left no time for rollouts"
            return Stability(None, poles.growth, reason, local=poles.loop)
        of_actor_alone = not (controller.has_memory or controller.user_stages)
        return replace(stability, local=poles.loop, of_actor_alone=of_actor_alone, task=task)

    def _edge(self, task: ProblemTask) -> Tensor:
        """Distinct states on the edge of the region, (N, n)."""
        generator = stream(0, "rollouts")
        anywhere = task.region.edge(self.n_starts, generator)
        near_centres = task.region.centres(self.n_starts // 4, generator)
        return torch.cat([anywhere, near_centres]).unique(dim=0)

    def _starts(self, task: ProblemTask, edge: Tensor, data_states: Tensor | None) -> Starts:
        if data_states is not None:
            return Starts.given(data_states, "states of the data")
        if self.starts is not None:
            return Starts.given(self.starts.to(edge) - task.problem.set_point, "the given starts")
        return Starts.over(task.region, edge, n_inside=self.n_starts)

    def _by_rollouts(
        self,
        task: ProblemTask,
        controller: Controller,
        starts: Starts,
        poles: Poles,
        keeping_limits: bool,
    ) -> Stability:
        """What rollouts show, from as many of the starts as the budget covers."""
        # A deadbeat loop has infinitely fast poles, and still needs whole periods to return.
        time_constant = max(poles.time_constant(), controller.period or 0.0)
        affordable = task.budget.left / (_TIME_CONSTANTS_ON_A_BUDGET * time_constant)
        tried = starts.some(int(max(_FEWEST_PATHS, min(len(starts.x), affordable))))

        def returns_from(x: Tensor, from_inside: Tensor | None = None) -> Returns:
            duration = self.horizon * time_constant
            paths = roll_out(task, controller, x, duration, rest=SETTLED, discount=task.discount)
            return returns_of(task, paths, time_constant, duration, from_inside)

        returns = returns_from(task.admissible(tried.x), tried.is_inside)
        stability = _by_returns(returns, poles.growth, starts.words, keeping_limits)
        if not stability.stable or not keeping_limits:
            return stability
        left_out = beyond_the_filter(task, tried, returns_from)
        if left_out is None and len(tried.x) < len(starts.x):
            left_out = beyond_the_budget(len(tried.x), len(starts.x))
        return replace(stability, left_out=left_out)


def check_stability(
    task: ProblemTask,
    controller: Controller,
    error: float = 0.0,
    *,
    keeping_limits: bool = True,
    starts: Tensor | None = None,
) -> Stability:
    """`StabilityCheck.measure` with the verdict's own numbers. `starts` are states of the data."""
    return StabilityCheck().measure(
        task, controller, error, keeping_limits=keeping_limits, data_states=starts
    )


# The poles at the set point.


def _by_poles(poles: Poles) -> Stability:
    """The failure of a loop whose poles are not clearly stable."""
    if not poles.are_unstable:
        return on_the_axis(poles.growth)
    return Stability(False, poles.growth, f"the closed loop has a pole at {poles.growth:+.3g}")


def _without_user_stages(task: ProblemTask, controller: Controller) -> Controller:
    if not controller.user_stages:
        return controller
    plain_task = task.changed(stages=())
    return plain_task.controller(controller.network, controller.maps, period=controller.period)


def _may_meet_a_limit(task: ProblemTask, controller: Controller) -> bool:
    """Whether a limit may act on a path, although the feedback is linear over the region."""
    if task.state_limits is not None or controller.rate_limits is not None:
        return True
    # A path may leave the region on its way back, and a memory may ask more than the gain does.
    return controller.limits is not None


# The rollouts.


def _by_returns(returns: Returns, growth: float, origin: str, keeping_limits: bool) -> Stability:
    """What rollouts from `origin` show of a loop's stability."""
    if keeping_limits and returns.limit_reach is not None and returns.limit_reach > 1:
        reason = f"rollouts from {origin} pass a limit by {returns.limit_reach - 1:.1%}"
        advice = "shrink problem.region, widen the limits, and keep problem.safety_filter on"
        return Stability(False, growth, reason, advice, returns)

    n_lost = int((~returns.returned).sum())
    if n_lost == 0:
        return Stability(True, growth, returns=returns)

    lost = f"{n_lost} of {len(returns.returned)} rollouts"
    if n_lost == returns.undecided.sum():
        reason = f"{lost} were too stiff to finish, or ran out of verdict_duration"
        return Stability(None, growth, reason, "raise verdict_duration", returns)

    reason = f"{lost} from {origin} do not return to rest"
    advice = (
        "shrink problem.region, use richer networks, and check that the inputs can bring the state "
        "back within their limits"
    )
    return Stability(False, growth, reason, advice, returns)
