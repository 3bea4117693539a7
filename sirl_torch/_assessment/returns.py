"""Rollouts from the edge of the region: which return, and at what cost."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sirl_torch._base.randomness import stream
from sirl_torch._problems.limits import reach_of
from sirl_torch._problems.problem import Problem
from sirl_torch._simulation.collection import Policy
from sirl_torch._simulation.rollout import Rollout, roll_out

SETTLED, _NEAR = 0.02, 0.3  # of the region: at the set point, and stuck beside it
_STARTS = 48


@dataclass(frozen=True)
class Returns:
    paths: Rollout
    returned: Tensor  # (N,)
    undecided: Tensor  # (N,): too stiff to follow to any end, or out of plant time
    rest_distance: float  # the furthest at which a path that returned stands still, in regions
    limit_reach: float | None = None  # the furthest that any path goes toward a state limit

    @property
    def share(self) -> float:
        return float(self.returned.double().mean())

    @property
    def cost(self) -> float:
        """The geometric mean over the paths that return, so that each counts alike."""
        return float(self.paths.cost[self.returned].clamp_min(1e-30).log().mean().exp())

    def visited(self, size: int) -> Tensor:
        """States along the paths that return."""
        x = self.paths.states[:, self.returned]
        x = x[1:][(x.diff(dim=0) != 0).any(-1)]
        return x[:: 1 + len(x) // size]


def edge_of(problem: Problem) -> Tensor:
    region, generator = problem.region, stream(0, "rollouts")
    starts = region.edge(_STARTS, generator), region.centres(_STARTS // 4, generator)
    return torch.cat(starts).unique(dim=0)


def returns_of(problem: Problem, policy: Policy, pace: float, budget: float) -> Returns:
    """`pace` is the time constant near the set point. A small `budget` takes fewer paths."""
    starts = edge_of(problem)
    order = torch.randperm(len(starts), generator=stream(0, "rollouts"))
    starts = starts[order[: int(max(2, min(len(starts), budget / (10 * pace))))]]
    duration = min(60 * pace, budget / len(starts))
    paths = roll_out(problem, policy, starts, duration, rest=SETTLED, discount=problem.discount)
    reach, late = problem.region.reach(paths.states), paths.times > 0.7 * paths.times[-1]
    moved = ((paths.states - paths.states[-1]) / problem.region.scale).abs().amax(-1)
    # Friction may stop a state beside the set point, and a slow mode may still be on its way.
    stuck = (reach[-1] <= _NEAR) & ((moved * late).amax(0) <= 0.05) & (reach[-1] < 0.7 * reach[0])
    middle = (paths.times > 0.35 * paths.times[-1]) & ~late
    closing = (reach * late).amax(0) < 0.8 * torch.minimum((reach * middle).amax(0), reach[0])
    returned = paths.rested | (~paths.escaped & (stuck | (closing & paths.finished)))
    distance = float((reach[-1] * (stuck & ~closing & ~paths.rested)).max())
    cut_short = ~paths.escaped & (duration < 60 * pace)
    returned &= paths.rested | (duration > 4 * pace)
    limits, undecided = problem.state_limits, (~paths.finished | cut_short) & ~returned
    furthest = None if limits is None else float(reach_of(paths.states, limits).max())
    return Returns(paths, returned, undecided, distance, furthest)
