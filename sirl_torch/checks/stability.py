"""Whether a controller stabilises the plant: its linearisation at the origin, then rollouts."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sirl_torch._base.algebra import as_array
from sirl_torch._base.budget import OutOfPlantTime
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.checks.returns import Returns, edge_of, returns_of
from sirl_torch.control.controller import Controller
from sirl_torch.control.linear.loop import LinearLoop
from sirl_torch.control.linear.model import LinearModel
from sirl_torch.control.linear.riccati import growth_rate
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.collection import Policy
from sirl_torch.sources.rollout import feedback_of

_JUMP = 0.3  # the change of a slope with its step that marks a jump, and the step then taken
_MOST_DOUBT = 1e-3  # of the gain; on the plant itself, only a pole on the axis is in doubt
_SLOWEST = 1e-2  # of the fastest pole, so that a slow one cannot make rollouts endless


@dataclass(frozen=True)
class Stability:
    stable: bool | None  # None: the test could not settle it
    growth: float  # the real part of the rightmost closed-loop pole
    reason: str = ""
    advice: str = ""  # where the test itself shows the remedy
    returns: Returns | None = None  # for a loop that is not linear
    local: tuple[LinearModel, Tensor] | None = None  # the plant and the gain near the set point


def on_the_axis(growth: float) -> Stability:
    return Stability(
        False,
        growth,
        f"the closed loop has a pole at {growth:+.3g}, which is on the axis to within the error",
        "weigh every state that drifts in problem.Q, and check that the inputs can move it",
    )


@torch.no_grad()
def check_stability(
    task: ProblemTask,
    controller: Controller,
    error: float = 0.0,
    *,
    keeping_limits: bool = True,
    starts: Tensor | None = None,
) -> Stability:
    """`error` is the policy's relative error; a pole that it could move across is not stable."""
    plant, policy, scale = task.simulator(), feedback_of(task, controller), task.region.scale
    eps, n, m = torch.finfo(scale.dtype).eps, task.n_states, task.n_inputs
    A = _slope(lambda x: plant(x, x.new_zeros(n, m)) / scale, scale) * scale[:, None]
    B = _slope(lambda u: plant(u.new_zeros(m, n), u) / scale, task.natural_input()) * scale[:, None]
    model, K = LinearModel(A, B), -_slope(policy, scale)
    x = torch.cat([edge_of(task), task.region.sample(16, stream(0, "linearity"))])
    moving = plant(x, policy(x)) / scale
    if not all(part.isfinite().all() for part in (A, B, K, moving)):
        return Stability(False, math.inf, "the closed loop gives NaN or infinity")
    fastest = float(torch.linalg.eigvals(A - B @ K).abs().max())
    speed = max(fastest, float(moving.abs().max()))
    growth = _growth(model, K, controller)
    doubt = min(max(10 * error, eps**0.4), _MOST_DOUBT) * (K * scale).abs().amax(1, keepdim=True)
    changes = doubt * uniform(stream(0, "gains"), 4, m, n).sign().to(K) / scale
    worst = max(_growth(model, K + change, controller) for change in (*changes, *-changes))
    linear = (moving - x @ (A - B @ K).T / scale).abs().max() <= eps**0.6 * speed
    # A memory may drive the input to a limit that the gain alone stays clear of.
    limited = controller.has_memory and controller.limits is not None
    limited |= controller.rate_limits is not None or bool(controller.user_stages)
    if growth > max(eps**0.5 * speed, worst - growth):
        found = Stability(False, growth, f"the closed loop has a pole at {growth:+.3g}")
    elif max(growth, worst) >= -(eps**0.55) * speed:
        found = on_the_axis(growth)
    elif linear and task.state_limits is None and not limited and starts is None:
        found = Stability(True, growth)
    else:
        try:
            returns = returns_of(task, controller, 1 / max(-growth, _SLOWEST * fastest), starts)
            found = _by_rollouts(returns, growth, keeping_limits, at_edge=starts is None)
        except OutOfPlantTime:
            found = Stability(None, growth, "verdict_duration left no time for rollouts")
    return replace(found, local=(model, K))


def _slope(function: Policy, sizes: Tensor) -> Tensor:
    """The derivative at zero, for arguments of these sizes."""

    def secant(step: float) -> Tensor:
        axes = step * sizes.diag()
        return ((function(axes) - function(-axes)) / (2 * step)).T

    # Across a jump, such as that of friction, only a wide secant means anything.
    eps = torch.finfo(sizes.dtype).eps
    narrow, wider = secant(eps**0.4), secant(3 * eps**0.4)
    jumps = (narrow - wider).abs() > _JUMP * narrow.abs() + eps**0.3 * wider.abs().amax()
    return torch.where(jumps, secant(_JUMP), narrow) / sizes


def _growth(model: LinearModel, gain: Tensor, controller: Controller) -> float:
    if controller.period is None:
        return growth_rate(as_array(model.A - model.B @ gain))
    if (memory := controller.maps) is not None:  # it knows of no disturbance
        m = len(memory.feedforward)
        model, gain = LinearModel(model.A, model.B[:, :m]), gain[:m]
    return LinearLoop(model.held(controller.period), as_array(gain), memory).growth


def _by_rollouts(
    returns: Returns, growth: float, keeping_limits: bool, *, at_edge: bool
) -> Stability:
    lost, size = int((~returns.returned).sum()), len(returns.returned)
    if keeping_limits and returns.limit_reach is not None and returns.limit_reach > 1:
        reason = (
            f"rollouts from the edge of the region pass a limit by {returns.limit_reach - 1:.1%}"
        )
        advice = "shrink problem.region, widen the limits, and keep problem.safety_filter on"
        return Stability(False, growth, reason, advice, returns)
    if not lost:
        return Stability(True, growth, returns=returns)
    if lost == returns.undecided.sum():
        reason = (
            f"{lost} of {size} rollouts were too stiff to finish, or ran out of verdict_duration"
        )
        return Stability(None, growth, reason, "raise verdict_duration", returns)
    origin = "the edge of the region" if at_edge else "states of the data"
    reason = f"{lost} of {size} rollouts from {origin} do not return to rest"
    advice = (
        "shrink problem.region, use richer networks, and check that the inputs can bring the state "
        "back within their limits"
    )
    return Stability(False, growth, reason, advice, returns)
