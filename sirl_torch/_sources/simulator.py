"""A plant that can be restarted anywhere, within a budget of plant time."""

import math
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import uniform
from sirl_torch._bellman.trajectories import Trajectories
from sirl_torch._bellman.windows import Windows
from sirl_torch._problems.problem import Problem
from sirl_torch._problems.region import Region
from sirl_torch._simulation.collection import Policy, exact_window, simulate
from sirl_torch._simulation.exploration import Exploration
from sirl_torch._simulation.greedy import Trials
from sirl_torch._simulation.probe import Scales, probe
from sirl_torch._simulation.rollout import Rollout, roll_out
from sirl_torch._sources.source import Source


class OutOfPlantTime(InputError):
    def __init__(self, wanted: str) -> None:
        super().__init__("duration", f"is too short for {wanted}; lengthen it")


class Simulator(Source):
    restarts = exact = True

    def __init__(
        self,
        problem: Problem,
        exploration: Exploration,
        *,
        window: float | None,
        budget: float | None,
        seed: int,
    ) -> None:
        super().__init__()
        problem.simulator()
        self.problem, self.exploration, self.window = problem, exploration, window
        self.budget, self.seed = budget or math.inf, seed
        self._draws = 0

    def episodes(
        self,
        starts: Tensor,
        policy: Policy | None,
        sizes: Tensor | None = None,
        region: Region | None = None,
        share: float = 0.02,
    ) -> Trajectories:
        """One explored window from each start. Scales are those of `region`, or the problem's.

        `sizes` scales each one's exploration. Windows shrink to fit `share` of the budget left.
        """
        problem = self.problem.over(region or self.problem.region)
        scales, window = self._plan(problem, policy, len(starts), share)
        seed, self._draws = self.seed + 1_000_003 * self._draws, self._draws + 1
        options: dict[str, Any] = {"window": window, "seed": seed, "sizes": sizes}
        return self.keep(simulate(problem, starts, policy, self.exploration, scales, **options))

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
        problem = self.problem.over(region)
        size = len(starts) * Trials.count(problem.n_inputs)
        scales, window = self._plan(problem, networks[1], size, share)
        trials, reach = Trials(problem, *networks, starts, scales, window), sizes[:, None]
        reach = reach * problem.natural_input().minimum(scales.amplitude)
        unit = uniform(generator, *reach.shape).to(reach)
        windows = trials.bent(trials.greedy(reach), 0.25 * reach * (unit + unit.sign()))
        self.seconds += trials.seconds - trials.latest.seconds
        self.keep(trials.latest)
        return windows

    def paths(self, starts: Tensor, policy: Policy, horizon: float, **options: Any) -> Rollout:
        """The closed loop with no exploration, from as many starts as the budget covers."""
        affordable = 0.1 * (self.budget - self.seconds) / horizon
        if affordable < 1:
            raise OutOfPlantTime("a rollout")
        starts = self.problem.admissible(starts[: int(min(len(starts), affordable))])
        paths = roll_out(self.problem, policy, starts, horizon, **options)
        self.seconds += paths.seconds
        return paths

    def _plan(
        self, problem: Problem, policy: Policy | None, size: int, share: float
    ) -> tuple[Scales, float]:
        """The plant's scales, and a window at which `size` episodes fit the budget."""
        scales = probe(problem, policy)
        left = self.budget - self.seconds - scales.seconds
        window = problem.period or self.window or min(exact_window(scales), share * left / size)
        if window <= 0 or size * window > left:
            raise OutOfPlantTime(f"{size} episodes")
        self.seconds += scales.seconds
        return scales, window
