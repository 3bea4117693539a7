"""Whether a policy stabilises the plant: its linearisation at the origin, then rollouts."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sirl_torch._assessment.returns import Returns, edge_of, returns_of
from sirl_torch._base.randomness import stream, uniform
from sirl_torch._linear.loop import Loop
from sirl_torch._linear.memory import Memory
from sirl_torch._models.linear_model import LinearModel
from sirl_torch._problems.problem import Problem
from sirl_torch._simulation.collection import Policy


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
    problem: Problem,
    policy: Policy,
    *,
    error: float = 0.0,
    budget: float = math.inf,
    memory: Memory | None = None,
) -> Stability:
    """`error` is the policy's relative error; a pole that it could move across is not stable."""
    plant, region = problem.simulator(), problem.region
    eps = torch.finfo(problem.like.dtype).eps

    def applied(unit: Tensor) -> Tensor:
        return problem.clip(policy(unit * region.scale), unit * region.scale)

    def velocity(unit: Tensor, u: Tensor) -> Tensor:
        return plant(unit * region.scale, u) / region.scale

    def slope(function: Policy, sizes: Tensor) -> Tensor:
        def secant(step: float) -> Tensor:
            axes = step * sizes.diag()
            return ((function(axes) - function(-axes)) / (2 * axes.sum(1, keepdim=True))).T

        # Across a jump, such as that of friction, only a wide secant means anything.
        narrow, wider = secant(eps**0.4), secant(3 * eps**0.4)
        jumps = (narrow - wider).abs() > 0.3 * narrow.abs() + eps**0.3 * wider.abs().amax()
        return torch.where(jumps, secant(0.3), narrow)

    ones, (n, m) = torch.ones_like(region.scale), (problem.n_states, problem.n_inputs)
    A = slope(lambda x: velocity(x, x.new_zeros(n, m)), ones)
    B = slope(lambda u: velocity(u.new_zeros(m, n), u), problem.natural_input())
    K = -slope(applied, ones)
    starts = torch.cat([edge_of(problem), region.sample(16, stream(0, "linearity"))])
    moving = velocity(starts / region.scale, applied(starts / region.scale))
    if not all(part.isfinite().all() for part in (A, B, K, moving)):
        return Stability(False, math.inf, "the closed loop gives NaN or infinity")

    fastest = float(torch.linalg.eigvals(A - B @ K).abs().max())
    speed = max(fastest, float(moving.abs().max()))
    model = LinearModel(A * region.scale[:, None] / region.scale, B * region.scale[:, None])
    growth = _growth(model, K / region.scale, problem.period, memory)
    # On the plant itself only the axis is in doubt, so a large error is not counted in full.
    doubt = min(max(10 * error, eps**0.4), 1e-3) * K.abs().amax(1, keepdim=True)
    changes = doubt * uniform(stream(0, "gains"), 4, m, n).sign().to(K)
    worst = max(
        _growth(model, (K + change) / region.scale, problem.period, None)
        for change in (*changes, *-changes)
    )
    linear = (moving - starts / region.scale @ (A - B @ K).T).abs().max() <= eps**0.6 * speed
    if growth > max(eps**0.5 * speed, worst - growth):
        found = Stability(False, growth, f"the closed loop has a pole at {growth:+.3g}")
    elif max(growth, worst) >= -(eps**0.55) * speed:
        found = on_the_axis(growth)
    elif linear and problem.state_limits is None:
        found = Stability(True, growth)
    else:
        pace = 1 / max(-growth, 1e-2 * fastest)
        found = _by_rollouts(returns_of(problem, policy, pace, budget), growth)
    return replace(found, local=(model, K / region.scale))


def _growth(model: LinearModel, gain: Tensor, period: float | None, memory: Memory | None) -> float:
    if period is None:
        return float(torch.linalg.eigvals(model.A - model.B @ gain).real.max())
    return Loop(model.held(period), gain.cpu().double().numpy(), memory).growth


def _by_rollouts(returns: Returns, growth: float) -> Stability:
    lost, size = int((~returns.returned).sum()), len(returns.returned)
    if returns.limit_reach is not None and returns.limit_reach > 1:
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
        return Stability(None, growth, reason, returns=returns)
    reason = f"{lost} of {size} rollouts from the edge of the region do not return to rest"
    advice = (
        "shrink problem.region, use richer networks, and check that the inputs can bring the state "
        "back within their limits"
    )
    return Stability(False, growth, reason, advice, returns)
