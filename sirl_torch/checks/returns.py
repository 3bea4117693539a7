"""Rollouts, by default from the edge of the region: which return, and at what cost."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sirl_torch._base.randomness import stream
from sirl_torch.control.controller import Controller
from sirl_torch.problems.limits import limit_fraction
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.rollout import Rollout, roll_out

SETTLED, _NEAR = 0.02, 0.3  # of the region: at the set point, and stuck beside it
_STARTS = 48
# In time constants of the loop: a full rollout, the least that a budget is divided for, and the
# least from which an approach to the set point can be told.
_FULL, _PLANNED, _TELLING = 60, 10, 4
_MIDDLE, _LATE = 0.35, 0.7  # of a rollout's time: where the parts that are compared begin
_STANDING = 0.05  # of the region: the most that a state at rest moves in the late part
_NEARER = 0.7, 0.8  # of its earlier distance, for a path that has stopped and for one under way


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


def edge_of(task: ProblemTask) -> Tensor:
    region, generator = task.region, stream(0, "rollouts")
    starts = region.edge(_STARTS, generator), region.centres(_STARTS // 4, generator)
    return torch.cat(starts).unique(dim=0)


def returns_of(
    task: ProblemTask, controller: Controller, pace: float, starts: Tensor | None = None
) -> Returns:
    """`pace` is the time constant near the set point. A small budget takes fewer paths."""
    starts, budget = task.admissible(edge_of(task) if starts is None else starts), task.budget.left
    order = torch.randperm(len(starts), generator=stream(0, "rollouts"))
    starts = starts[order[: int(max(2, min(len(starts), budget / (_PLANNED * pace))))]]
    paths = roll_out(task, controller, starts, _FULL * pace, rest=SETTLED, discount=task.discount)
    reach, late = task.region.scaled_distance(paths.states), paths.times > _LATE * paths.times[-1]
    moved = ((paths.states - paths.states[-1]) / task.region.scale).abs().amax(-1)
    # Friction may stop a state beside the set point, and a slow mode may still be on its way.
    stuck = (
        (reach[-1] <= _NEAR)
        & ((moved * late).amax(0) <= _STANDING)
        & (reach[-1] < _NEARER[0] * reach[0])
    )
    middle = (paths.times > _MIDDLE * paths.times[-1]) & ~late
    closing = (reach * late).amax(0) < _NEARER[1] * torch.minimum(
        (reach * middle).amax(0), reach[0]
    )
    returned = paths.rested | (~paths.escaped & (stuck | (closing & paths.finished)))
    distance = float((reach[-1] * (stuck & ~closing & ~paths.rested)).max())
    cut_short = ~paths.escaped & (paths.duration < _FULL * pace)
    returned &= paths.rested | (paths.duration > _TELLING * pace)
    limits, undecided = task.state_limits, (~paths.finished | cut_short) & ~returned
    furthest = None if limits is None else float(limit_fraction(paths.states, limits).max())
    return Returns(paths, returned, undecided, distance, furthest)
