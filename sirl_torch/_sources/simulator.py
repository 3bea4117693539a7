"""A plant that can be restarted anywhere, within a budget of plant time."""

import math

from torch import Tensor

from sirl_torch._base.errors import InputError
from sirl_torch._bellman.trajectories import Trajectories
from sirl_torch._problems.problem import Problem
from sirl_torch._simulation.collection import Policy, exact_window, simulate
from sirl_torch._simulation.exploration import Exploration
from sirl_torch._simulation.probe import probe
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

    def episodes(self, starts: Tensor, policy: Policy | None) -> Trajectories:
        """One explored window from each start."""
        scales, size = probe(self.problem, policy), len(starts)
        left = self.budget - self.seconds - scales.seconds
        window = self.problem.period or self.window
        window = window or min(exact_window(scales), 0.999 * left / size)
        if window <= 0 or size * window > left:
            raise OutOfPlantTime(f"{size} episodes")
        seed, self._draws = self.seed + 1_000_003 * self._draws, self._draws + 1
        self.seconds += scales.seconds
        return self.keep(
            simulate(
                self.problem, starts, policy, self.exploration, scales, window=window, seed=seed
            )
        )

    def paths(self, starts: Tensor, policy: Policy, horizon: float) -> Rollout:
        """The closed loop from each start, with no exploration."""
        if self.seconds + len(starts) * horizon >= self.budget:
            raise OutOfPlantTime(f"{len(starts)} rollouts")
        self.seconds += len(starts) * horizon
        return roll_out(self.problem, policy, starts, horizon, tolerance=1e-3)
