"""The local solution: a linear controller that is learned near the set point."""

from dataclasses import replace
from typing import Any

import torch

from sirl_torch._base.derivatives import curvature_at_origin, gain_at_origin
from sirl_torch._batch.exact import ExactSolver
from sirl_torch._batch.solver import BatchSolver, FitOptions, Round
from sirl_torch._bellman.growth import GROWTH
from sirl_torch._bellman.model import Model
from sirl_torch._bellman.start import start_at
from sirl_torch._bellman.windows import collected_windows
from sirl_torch._networks.deep import MLPCritic
from sirl_torch._networks.players import members
from sirl_torch._networks.presets import quadratic_networks
from sirl_torch._problems.costs import Cost
from sirl_torch._problems.task import Task


def local_solution(task: Task, source: Any, options: FitOptions) -> Round | None:
    """The model-free quadratic fit, on what the source has nearest to the set point."""
    region, options = task.region, replace(options, episodes=None, rounds=1)
    near = region.scaled(GROWTH.local_radius) if source.restarts else region
    solver = ExactSolver(_local_model(_as_affine(task.over(near))), options)
    solver.is_start = True
    if source.exact and not source.restarts:
        windows = collected_windows(source.data)
        order = region.reach(windows.states[:, 0]).argsort()
        size = max(len(order) // 10, 10 * solver.model.n_weights)
        iterates = solver.on_windows(source, windows.select(order[:size]))
    else:
        iterates = solver.round(source)
    for _ in iterates:
        pass
    return solver.latest and replace(solver.latest, model=_local_model(task))


def _local_model(task: Task) -> Model:
    return Model(task, *quadratic_networks(task.problem)).to(task.like)


def _as_affine(task: Task) -> Task:
    """Near the set point, any smooth plant is affine in its input and any cost quadratic."""
    cost = task.cost if task.cost.quadratic else Cost(task.cost.state_cost, task.cost.R)
    return replace(task, affine=True, cost=cost)


class LocallyStarted(BatchSolver):
    """A solver of deep networks, whose `weights` start at the local solution."""

    def __init__(self, model: Model, options: FitOptions) -> None:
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
