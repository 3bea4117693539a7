"""The local solution: a linear controller that is learned near the set point."""

from dataclasses import replace
from typing import Any

from sirl_torch._batch.exact import ExactSolver
from sirl_torch._batch.solver import FitOptions, Round
from sirl_torch._bellman.growth import GROWTH
from sirl_torch._bellman.model import Model
from sirl_torch._bellman.windows import collected_windows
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
