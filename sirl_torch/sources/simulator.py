"""A plant that can be restarted anywhere, within a budget of plant time."""

from itertools import repeat
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.randomness import uniform
from sirl_torch.core.exploration import Exploration
from sirl_torch.core.integration import Solver
from sirl_torch.core.region import Region
from sirl_torch.core.windows import Windows, smooth_windows
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.collection import Policy, exact_window, simulate
from sirl_torch.sources.probe import PlantScales, probe
from sirl_torch.sources.rollout import Rollout, roll_out
from sirl_torch.sources.source import Source
from sirl_torch.sources.trajectories import Trajectories

_SOLVER = Solver()
_PAST_THE_FACES = 1.1  # a network is at its worst at the edge of its data
_FOR_PATHS = 0.1  # of the budget that is left: the most that one set of paths takes


class Simulator(Source):
    restarts = exact = True

    def __init__(
        self, task: ProblemTask, exploration: Exploration, window: float | None, seed: int
    ) -> None:
        super().__init__()
        task.simulator()
        self.task, self.exploration, self.window, self.seed = task, exploration, window, seed
        self._draws = 0

    def episodes(
        self,
        starts: Tensor,
        policy: Policy | None,
        sizes: Tensor | None = None,
        region: Region | None = None,
        share: float = 0.02,
    ) -> Trajectories:
        """One explored window from each start. Scales are those of `region`, or the task's.

        `sizes` scales each one's exploration. Windows shrink to fit `share` of the budget left.
        """
        task = self.task.over(region or self.task.region)
        scales, window = self.plan(task, policy, len(starts), share)
        seed, self._draws = self.seed + 1_000_003 * self._draws, self._draws + 1
        options: dict[str, Any] = {
            "window": window,
            "seed": seed,
            "sizes": sizes,
            "through_stages": True,
        }
        return self.keep(simulate(task, starts, policy, self.exploration, scales, **options))

    def starts(self, size: int, generator: torch.Generator) -> Tensor:
        """States from which a controller is wanted. Some are near rest, and some near the goal."""
        x = self.task.region.widened(_PAST_THE_FACES).sample(size, generator)
        x[::4] = self.task.region.centres(len(x[::4]), generator)
        x[1::4] *= uniform(generator, len(x[1::4]), 1).abs().to(x)
        return x[torch.randperm(size, generator=generator)]

    def held(self, x: Tensor, u: Tensor, window: float, steps: int) -> Windows:
        """One window from each state, (..., n), with its input held."""
        plant, path = self.task.simulator(), [x.flatten(0, -2)]
        self.task.budget.spend(len(path[0]) * window)
        for _ in range(steps):
            path.append(_SOLVER.step(plant, path[-1], window / steps, repeat((u.flatten(0, -2),))))
        states = torch.stack(path, -2).unflatten(0, x.shape[:-1])
        self.peak = max(self.peak, float(x.abs().max()))
        inputs = u.unsqueeze(-2).expand(*states.shape[:-1], -1)
        return smooth_windows(states, inputs, x.new_tensor(window))

    def searched(
        self,
        starts: Tensor,
        networks: tuple[Policy, Policy],
        sizes: Tensor,
        region: Region,
        share: float,
        generator: torch.Generator,
    ) -> Windows:
        """Like `episodes`, but exploring around the inputs that are best by the critic."""
        from sirl_torch.problems.nonaffine.trials import measured_windows

        return measured_windows(self, starts, *networks, sizes, region, share, generator)

    def paths(self, starts: Tensor, policy: Policy, horizon: float, **options: Any) -> Rollout:
        """The closed loop with no exploration, from as many starts as the budget covers."""
        task = self.task.spending(_FOR_PATHS)
        task.budget.require(horizon, "a rollout")
        starts = task.admissible(starts[: int(min(len(starts), task.budget.left / horizon))])
        return roll_out(
            task, task.controller(policy, with_disturbances=True), starts, horizon, **options
        )

    def plan(
        self, task: ProblemTask, policy: Policy | None, size: int, share: float
    ) -> tuple[PlantScales, float]:
        """The plant's scales, and a window at which `size` episodes fit the budget."""
        scales, budget = probe(task, policy), task.budget
        window = task.period or self.window or min(exact_window(scales), share * budget.left / size)
        budget.require(size * window, f"{size} episodes")
        return scales, window
