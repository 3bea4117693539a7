"""Whether a policy stabilises the plant: its linearisation at the origin, then rollouts."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sirl_torch._base.randomness import stream
from sirl_torch._problems.problem import Problem
from sirl_torch._simulation.collection import Policy
from sirl_torch._simulation.rollout import FAR, roll_out

_SETTLED = 0.05  # of the region


@dataclass(frozen=True)
class Stability:
    stable: bool | None  # None: the test could not settle it
    growth: float  # the real part of the rightmost closed-loop pole
    reason: str = ""
    advice: str = ""  # where the test itself shows the remedy


@torch.no_grad()
def check_stability(problem: Problem, policy: Policy) -> Stability:
    plant, region = problem.simulator(), problem.region
    eps = torch.finfo(problem.like.dtype).eps

    def velocity(unit: Tensor) -> Tensor:
        x = unit * region.scale
        return plant(x, problem.clip(policy(x))) / region.scale

    h = eps**0.4
    axes = h * torch.eye(problem.n_states).to(problem.like)
    transposed = (velocity(axes) - velocity(-axes)) / (2 * h)
    starts = torch.cat([region.points(16)[-25:], region.sample(16, stream(0, "rollouts"))])
    moving = velocity(starts / region.scale)
    if not (transposed.isfinite().all() and moving.isfinite().all()):
        return Stability(False, math.inf, "the closed loop gives NaN or infinity")
    poles = torch.linalg.eigvals(transposed)
    growth, fastest = float(poles.real.max()), float(poles.abs().max())
    speed = max(fastest, float(moving.abs().max()))
    linear = (moving - starts / region.scale @ transposed).abs().max() <= eps**0.6 * speed
    if growth > eps**0.5 * speed or (linear and growth >= -100 * eps * speed):
        return Stability(False, growth, f"the closed loop has a pole at {growth:+.3g}")
    if linear:
        return Stability(True, growth)

    x, span = starts, 4 / max(-growth, 1e-2 * (fastest if growth < -1e-6 * speed else speed))
    for _ in range(4):
        paths = roll_out(problem, policy, x, span, samples=20, tolerance=1e-3, evaluations=6000)
        if not paths.complete:
            return Stability(None, growth, "its rollouts were too stiff or violent to finish")
        reach = region.reach(paths.states)
        failed = reach.amax(0) >= FAR
        moving = reach[-1] > _SETTLED
        if failed.any() or not moving.any():
            break
        x, span = paths.states[-1, moving], 2 * span
    else:  # a slow mode may still be on its way in
        failed = moving & (reach[15:].amax(0) > 0.97 * reach[:10].amax(0))
    if failed.any():
        return Stability(
            False, growth, f"{int(failed.sum())} of {len(starts)} rollouts do not return to rest"
        )
    return Stability(True, growth)
