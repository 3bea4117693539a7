"""Whether a controller stabilises the plant.

The loop is first linearised at the set point. A pole to the right of the axis, or too near it,
settles the matter, and so do stable poles of a loop that is linear throughout. Any other loop is
then run from the edge of the region, and every path must return.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import as_array
from sirl_torch._base.budget import OutOfPlantTime
from sirl_torch._base.checks import count, matrix, positive
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.checks.check import Check, Finding, needs_plant
from sirl_torch.checks.requirement import Requirement
from sirl_torch.checks.returns import SETTLED, Returns, returns_of
from sirl_torch.control.controller import Controller
from sirl_torch.control.linear.loop import LinearLoop
from sirl_torch.control.linear.model import LinearModel
from sirl_torch.control.linear.riccati import growth_rate
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.collection import Policy
from sirl_torch.sources.rollout import feedback_of, roll_out
from sirl_torch.sources.source import Source

# Rollouts may take this share of the plant time that is left. Tests along them follow.
SHARE_FOR_ROLLOUTS = 0.8
# A small budget takes fewer paths, so that each may last this many time constants; but not fewer
# paths than this.
_TIME_CONSTANTS_ON_A_BUDGET = 10
_FEWEST_PATHS = 2
# A pole counts as no slower than this share of the fastest, so that rollouts cannot be endless.
_SLOWEST_POLE = 1e-2

# The loop is compared with its linearisation on the region's edge, and at this many states inside.
_STATES_INSIDE = 16
# The poles are also found for this many changes of the gain, and for their opposites. A change is
# this many times the policy's error, up to a share of the gain: on the plant itself, only a pole
# on the axis is uncertain.
_GAIN_CHANGES = 4
_TIMES_POLICY_ERROR = 10
_LARGEST_GAIN_CHANGE = 1e-3
# A slope that changes by this share with its step lies across a jump. It is then measured over
# the wide step, which is a share of the argument's size.
_JUMP = 0.3
_WIDE_STEP = 0.3


class LocalLoop(NamedTuple):
    """The plant and the gain near the set point: dx/dt = A x + B u, with u = -gain x."""

    model: LinearModel
    gain: Tensor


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
    """

    stable: bool | None
    growth: float
    reason: str = ""
    advice: str = ""
    returns: Returns | None = None
    local: LocalLoop | None = None
    of_actor_alone: bool = False

    def measures(self) -> dict[str, Any]:
        """Its entries of `Result.evidence`."""
        measures: dict[str, Any] = {"stable": self.stable, "rightmost_pole": self.growth}
        if self.returns is None:
            return measures
        measures["returning"] = self.returns.share
        measures["closed_loop_cost"] = self.returns.cost
        measures["rest_distance"] = self.returns.rest_distance
        if self.returns.limit_reach is not None:
            measures["limit_reach"] = self.returns.limit_reach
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
    alone decide. Give one with other numbers in `checks=[...]`, as a further test. A failure makes
    the run `not_stabilizing`.

    Args:
        n_starts: Random states on the region's edge, from which rollouts start. A quarter as many
            again lie near the centres of its faces.
        horizon: How long a rollout may last, in time constants of the loop's slowest pole.
        starts: (N, n), in the plant's own coordinates. They take the place of those on the edge.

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
        poles = _poles(task, _without_user_stages(task, controller), edge, policy_error)
        if poles is None:
            return Stability(False, math.inf, "the closed loop gives NaN or infinity")

        # A user's stage may be a dead zone or a trigger, whose slope says nothing about the loop.
        # The poles are then those without it, and they only set the time scale of the rollouts.
        if not controller.user_stages:
            failure = poles.failure()
            if failure is not None:
                return replace(failure, local=poles.loop)
            from_edge = data_states is None and self.starts is None
            if from_edge and poles.hold_everywhere and not _may_meet_a_limit(task, controller):
                return Stability(True, poles.growth, local=poles.loop)

        starts = self._starts(task, edge, data_states)
        try:
            returns = self._roll_out(task, controller, starts.x, poles.time_constant())
        except OutOfPlantTime:
            reason = "verdict_duration left no time for rollouts"
            return Stability(None, poles.growth, reason, local=poles.loop)
        return replace(
            _by_rollouts(returns, poles.growth, starts.words, keeping_limits),
            local=poles.loop,
            of_actor_alone=not (controller.has_memory or controller.user_stages),
        )

    def _edge(self, task: ProblemTask) -> Tensor:
        """Distinct states on the edge of the region, (N, n)."""
        generator = stream(0, "rollouts")
        anywhere = task.region.edge(self.n_starts, generator)
        near_centres = task.region.centres(self.n_starts // 4, generator)
        return torch.cat([anywhere, near_centres]).unique(dim=0)

    def _starts(self, task: ProblemTask, edge: Tensor, data_states: Tensor | None) -> "_Starts":
        if data_states is not None:
            return _Starts(data_states, "states of the data")
        if self.starts is not None:
            return _Starts(self.starts.to(edge) - task.problem.set_point, "the given starts")
        return _Starts(edge, "the edge of the region")

    def _roll_out(
        self, task: ProblemTask, controller: Controller, starts: Tensor, time_constant: float
    ) -> Returns:
        """Rollouts from as many of the starts as the budget covers, and which of them return."""
        starts = task.admissible(starts)
        affordable = task.budget.left / (_TIME_CONSTANTS_ON_A_BUDGET * time_constant)
        n_paths = int(max(_FEWEST_PATHS, min(len(starts), affordable)))
        order = torch.randperm(len(starts), generator=stream(0, "rollouts"))
        starts = starts[order[:n_paths]]

        duration = self.horizon * time_constant
        paths = roll_out(task, controller, starts, duration, rest=SETTLED, discount=task.discount)
        return returns_of(task, paths, time_constant=time_constant, full_duration=duration)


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


@dataclass(frozen=True)
class _Poles:
    """What the linearised loop shows. Its rates are in 1/s.

    Attributes:
        loop: The linearisation.
        growth: The real part of the rightmost pole.
        worst_growth: The largest that it becomes when the gain changes within its error.
        fastest: The largest magnitude of a pole.
        speed: The larger of that and the fastest motion in the region. It sets the size of
            rounding.
        hold_everywhere: Whether the loop equals its linearisation over the whole region.
    """

    loop: LocalLoop
    growth: float
    worst_growth: float
    fastest: float
    speed: float
    hold_everywhere: bool

    def failure(self) -> Stability | None:
        """The failure that the poles show, or None if they are clearly stable."""
        eps = torch.finfo(self.loop.gain.dtype).eps
        uncertainty = max(eps**0.5 * self.speed, self.worst_growth - self.growth)
        if self.growth > uncertainty:
            reason = f"the closed loop has a pole at {self.growth:+.3g}"
            return Stability(False, self.growth, reason)
        if max(self.growth, self.worst_growth) >= -(eps**0.55) * self.speed:
            return on_the_axis(self.growth)
        return None

    def time_constant(self) -> float:
        """The seconds in which the slowest mode decays by the factor e."""
        decay = max(-self.growth, _SLOWEST_POLE * self.fastest)
        if decay > 0:
            return 1 / decay
        # With all poles at zero, only a user's stage can bring the state back, at an unknown pace.
        return 1 / self.speed if self.speed > 0 else 1.0


def _poles(
    task: ProblemTask, controller: Controller, edge: Tensor, policy_error: float
) -> _Poles | None:
    """The poles of the loop at the set point, or None if the loop gives NaN or infinity."""
    plant = task.simulator()
    policy = feedback_of(task, controller)
    scale = task.region.scale
    model = _linearised_plant(task)
    gain = -_slope(policy, scale)

    x = torch.cat([edge, task.region.sample(_STATES_INSIDE, stream(0, "linearity"))])
    motion = plant(x, policy(x)) / scale
    if not all(part.isfinite().all() for part in (model.A, model.B, gain, motion)):
        return None

    closed_loop = model.A - model.B @ gain
    fastest = float(torch.linalg.eigvals(closed_loop).abs().max())
    speed = max(fastest, float(motion.abs().max()))
    nonlinearity = (motion - x @ closed_loop.T / scale).abs().max()
    rounding = torch.finfo(scale.dtype).eps ** 0.6 * speed

    changes = _gain_changes(gain, scale, policy_error)
    return _Poles(
        loop=LocalLoop(model, gain),
        growth=_growth(model, gain, controller),
        worst_growth=max(_growth(model, gain + change, controller) for change in changes),
        fastest=fastest,
        speed=speed,
        hold_everywhere=bool(nonlinearity <= rounding),
    )


def _linearised_plant(task: ProblemTask) -> LinearModel:
    """A and B at the set point. They are measured in units of the region, to even out rounding."""
    plant = task.simulator()
    scale = task.region.scale

    def drift(x: Tensor) -> Tensor:
        return plant(x, x.new_zeros(len(x), task.n_inputs)) / scale

    def effect_of_input(u: Tensor) -> Tensor:
        return plant(u.new_zeros(len(u), task.n_states), u) / scale

    A = _slope(drift, scale) * scale[:, None]
    B = _slope(effect_of_input, task.natural_input()) * scale[:, None]
    return LinearModel(A, B)


def _slope(function: Policy, sizes: Tensor) -> Tensor:
    """The Jacobian at zero, by central differences, for arguments of these usual sizes."""

    def secant(step: float) -> Tensor:
        axes = step * sizes.diag()
        return ((function(axes) - function(-axes)) / (2 * step)).T

    eps = torch.finfo(sizes.dtype).eps
    narrow = secant(eps**0.4)
    wider = secant(3 * eps**0.4)
    rounding = eps**0.3 * wider.abs().amax()
    # Across a jump, such as that of friction, only a wide secant means anything.
    jumps = (narrow - wider).abs() > _JUMP * narrow.abs() + rounding
    return torch.where(jumps, secant(_WIDE_STEP), narrow) / sizes


def _gain_changes(gain: Tensor, scale: Tensor, policy_error: float) -> Tensor:
    """Changes of the gain that its error allows, with random signs: (changes, m, n)."""
    rounding = torch.finfo(scale.dtype).eps ** 0.4
    share = min(max(_TIMES_POLICY_ERROR * policy_error, rounding), _LARGEST_GAIN_CHANGE)
    largest_inputs = (gain * scale).abs().amax(1, keepdim=True)
    signs = uniform(stream(0, "gains"), _GAIN_CHANGES, *gain.shape).sign().to(gain)
    changes = share * largest_inputs * signs / scale
    return torch.cat([changes, -changes])


def _growth(model: LinearModel, gain: Tensor, controller: Controller) -> float:
    """The rightmost pole's real part under this gain, with the controller's hold and memory."""
    if controller.period is None:
        return growth_rate(as_array(model.A - model.B @ gain))
    memory = controller.maps
    if memory is not None:
        # The memory knows the controls alone, and no disturbance.
        n_controls = len(memory.feedforward)
        model = LinearModel(model.A, model.B[:, :n_controls])
        gain = gain[:n_controls]
    return LinearLoop(model.held(controller.period), as_array(gain), memory).growth


def _without_user_stages(task: ProblemTask, controller: Controller) -> Controller:
    if not controller.user_stages:
        return controller
    plain_task = task.changed(stages=())
    return plain_task.controller(controller.network, controller.maps, period=controller.period)


def _may_meet_a_limit(task: ProblemTask, controller: Controller) -> bool:
    """Whether a limit may act on a path, although the feedback is linear over the region."""
    if task.state_limits is not None or controller.rate_limits is not None:
        return True
    # A memory may drive the input to a limit that the gain alone stays clear of.
    return controller.has_memory and controller.limits is not None


# The rollouts.


class _Starts(NamedTuple):
    """The deviations from which rollouts start, (N, n), and what a verdict calls them."""

    x: Tensor
    words: str


def _by_rollouts(returns: Returns, growth: float, origin: str, keeping_limits: bool) -> Stability:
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
