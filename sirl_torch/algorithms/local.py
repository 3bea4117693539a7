"""The local solution: a linear controller that is learned near the set point."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny
from sirl_torch._base.derivatives import curvature_at_origin, gain_at_origin
from sirl_torch._base.errors import TrialFailed
from sirl_torch.algorithms.algorithm import BatchSolver, FitOptions, Round
from sirl_torch.algorithms.exact import ExactSolver
from sirl_torch.algorithms.growth_schedule import GROWTH
from sirl_torch.algorithms.start import start_at
from sirl_torch.core.cost import Cost
from sirl_torch.core.region import Region
from sirl_torch.nn.deep import MLPCritic
from sirl_torch.nn.presets import quadratic_networks
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.games.networks import members
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.windows import collected_windows

_SHRINK, _MOST_SHRINKS = 5, 3  # of the box; a badly conditioned plant is linear only very near
_THINNEST, _WELL_INSIDE = 1e-3, 0.1  # of a level set's length; of the region, so no angle wraps
_SAME_GAIN = 0.02  # a relative change that shows the plant to be linear in the larger box


def local_solution(task: ProblemTask, source: Any, options: FitOptions) -> Round | None:
    """The model-free quadratic fit, on what the source has nearest to the set point.

    A source that restarts gets ever smaller boxes, until one confirms the gain of the one before.
    """
    if not source.restarts:
        return _fitted_in(task.region, task, source, options)
    solved: list[tuple[Round, Tensor]] = []
    first = found = _fitted_in(task.region.scaled(GROWTH.local_radius), task, source, options)
    for shrinks in range(1, _MOST_SHRINKS + 2):
        if found is not None and found.found.discount == task.discount:
            gain = gain_at_origin(found.model.networks(found.found.weights)[1], task.origin)
            gain = gain * task.region.scale
            if solved and (gain - solved[-1][1]).norm() <= _SAME_GAIN * gain.norm():
                return solved[-1][0]
            solved.append((found, gain))
        if shrinks > _MOST_SHRINKS:
            break
        near = task.region.scaled(GROWTH.local_radius / _SHRINK**shrinks)
        try:
            found = _fitted_in(near, task, source, options)
        except TrialFailed:  # the budget is spent
            break
    # With dry friction or a dead zone no box is linear, and the largest serves best.
    return solved[0][0] if solved else first


def _fitted_in(near: Region, task: ProblemTask, source: Any, options: FitOptions) -> Round | None:
    region, options = task.region, replace(options, episodes=None, rounds=1)
    solver = ExactSolver(_local_model(_as_affine(task.over(near))), options)
    solver.is_start = True
    if source.exact and not source.restarts:
        windows = collected_windows(source.data)
        order = region.scaled_distance(windows.states[:, 0]).argsort()
        size = max(len(order) // 10, 10 * solver.model.n_weights)
        iterates = solver.on_windows(source, windows.select(order[:size]))
    else:
        iterates = solver.round(source)
    for _ in iterates:
        pass
    return solver.latest and replace(solver.latest, model=_local_model(task))


def _local_model(task: ProblemTask) -> ProblemActorCritic:
    return task.actor_critic(*quadratic_networks(task.problem)).to(task.dtype_and_device)


def _as_affine(task: ProblemTask) -> ProblemTask:
    """Near the set point, any smooth plant is affine in its input and any cost quadratic."""
    cost = task.cost if task.cost.quadratic else Cost(task.cost.state_cost, task.cost.R)
    return replace(
        task, affine=True, cost=cost, advantage=task.advantage if cost is task.cost else None
    )


@dataclass(frozen=True)
class LocalZone:
    """The local solution, and the largest level of x'Px under which no input saturates."""

    P: Tensor
    K: Tensor
    level: float
    holds: bool  # it is the solution at the problem's discount, and no input rests on a limit

    @classmethod
    def of(cls, local: Round) -> "LocalZone":
        task, (critic, actor) = local.model.task, local.model.networks(local.found.weights)
        P, K = curvature_at_origin(critic, task.origin), gain_at_origin(actor, task.origin)
        level = math.inf
        if task.input_limits is not None:
            size = task.region.scale
            spread = K * size @ torch.linalg.pinv(P * size.outer(size), hermitian=True) * K * size
            room = task.input_limits.abs().amin(-1).square()
            level = float((room / spread.sum(-1).clamp_min(tiny(P))).min())
        return cls(P, K, level or math.inf, level > 0 and local.found.discount == task.discount)

    def scaled_distance(self, x: Tensor) -> Tensor:
        """1 on that level."""
        return ((x @ self.P * x).sum(-1).clamp_min(0) / self.level).sqrt()

    def sample(self, region: Region, size: int, generator: torch.Generator) -> Tensor:
        """Directions. Half follow the level sets, which may be far thinner than the region."""
        x = region.sample(size, generator)
        levels, axes = torch.linalg.eigh(self.P * region.scale.outer(region.scale))
        levels = levels.clamp_min(_THINNEST**2 * levels.max() + tiny(x))
        x[::2] = x[::2] / region.scale * (levels[0] / levels).sqrt() @ axes.T * region.scale
        return _WELL_INSIDE * x


class LocallyStarted(BatchSolver):
    """A solver of deep networks, whose `weights` start at the local solution."""

    def __init__(self, model: ProblemActorCritic, options: FitOptions) -> None:
        super().__init__(model, options)
        self.weights = model.weights().detach()

    def find_local(self, source: Any, *, start: bool = True) -> None:
        self.local = local_solution(self.task, source, self.options)
        if (found := self.local) is None or not start:
            return
        pairs = zip(*map(members, found.model.networks(found.found.weights)), strict=True)
        origin, local = self.task.origin, []
        for own, (critic, actor) in zip(members(self.model.critic), pairs, strict=True):
            local.append((curvature_at_origin(critic, origin), gain_at_origin(actor, origin)))
            if isinstance(own, MLPCritic):
                own.calibrate(local[-1][0])
        P, K = (torch.stack(parts) for parts in zip(*local, strict=True))
        self.weights = start_at(self.model, self.weights, P, K)
