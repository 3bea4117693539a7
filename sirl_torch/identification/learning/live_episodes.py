"""Episodes on a rig that the caller runs, one sample at a time."""

from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import stream
from sirl_torch.algorithms.algorithm import FitOptions
from sirl_torch.identification.learning.episodic import EpisodicLearner, for_rig
from sirl_torch.nn.presets import Networks, Pair
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.candidates import Candidate
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run import Run
from sirl_torch.sources.random_inputs import RandomInputs
from sirl_torch.sources.trajectories import Trajectories


class LiveEpisodes:
    """Once the steps are used up, the best controller acts, and nothing more is recorded."""

    def __init__(
        self, task: ProblemTask, networks: Networks, options: FitOptions, steps: int, span: Tensor
    ) -> None:
        if not task.problem.region_given:
            raise InputError("problem.region", "is missing; give the states that the rig may reach")
        self.model, route = for_rig(task, networks, options)
        random = RandomInputs(span, steps, stream(options.seed, "episodes"))
        self.learner = EpisodicLearner(self.model, route, options, steps, random)
        self._run = Run(self.model, method=route.described(task), seeds=[options.seed])
        self._rows, self._fell = list[tuple[float, Tensor, Tensor]](), False
        self._best: Candidate | None = None

    @property
    def done(self) -> bool:
        return self.learner.done or self.learner.steps + len(self._rows) > self.learner.budget

    @property
    def networks(self) -> Pair:
        return self.learner.networks if self._best is None else self._best.networks

    def act(self, x: Tensor) -> Tensor:
        if self._best is None:
            return self.learner.act(x[None], exploring=not self.done)[0]
        return self.model.task.clip(self._best.networks[1](self.model.task.region.wrap(x[None])))[0]

    def record(self, t: float, x: Tensor, u: Tensor, *, outside: bool) -> None:
        if not self.done:
            self._rows.append((t, x, u))
            self._fell |= outside

    @torch.no_grad()
    def end_episode(self, *, fell: bool) -> None:
        learner, rows, fell = self.learner, self._rows, fell or self._fell
        self._rows, self._fell = [], False
        if len(rows) > 1:
            times, states, inputs = zip(*rows, strict=True)
            data = Trajectories(times, torch.stack(states), torch.stack(inputs))
            learner.task.budget.spend(data.seconds)
            learner.add(data, fell=fell)
        if learner.due:
            for _ in learner.improve():
                pass
        if learner.done and self._best is None:
            self._best = learner.best()

    @torch.no_grad()
    def result(self) -> Result:
        return self._run.result(0, self._best or self.learner.best())

    @torch.no_grad()
    def restore(self, state: dict[str, Any]) -> None:
        learner, self._rows, self._best = self.learner, [], None
        learner.restore(state)
        learner.task.budget.spent = sum(data.seconds for data in learner.episodes)
        self.end_episode(fell=False)
