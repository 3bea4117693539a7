"""Episodes on a rig that the caller runs, one sample at a time."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError
from sirl_torch._base.progress import uninterrupted
from sirl_torch._base.randomness import stream
from sirl_torch.algorithms.algorithm import FitOptions
from sirl_torch.identification.learning.episodic import EpisodicLearner
from sirl_torch.nn.presets import Networks, Pair
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.candidates import Candidate
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run import Run
from sirl_torch.sources.random_inputs import RandomInputs
from sirl_torch.sources.trajectories import Trajectories


class _Sample(NamedTuple):
    """One call of the live learner."""

    t: float
    x: Tensor
    u: Tensor
    stretch: int  # This number changes at each gap in the samples.


class LiveEpisodes:
    """An `EpisodicLearner` that is fed single samples, in deviations from set point and trim.

    Once the steps are used up, the best controller acts, and nothing more is recorded. `span`,
    (m,), is the size of the random inputs.
    """

    def __init__(
        self, task: ProblemTask, networks: Networks, options: FitOptions, steps: int, span: Tensor
    ) -> None:
        if not task.problem.region_given:
            raise InputError("problem.region", "is missing; give the states that the rig may reach")
        self.task = task
        random_inputs = RandomInputs(span, steps, stream(options.seed, "episodes"))
        self.learner = EpisodicLearner(task, networks, options, steps, random_inputs)
        self._run = Run(self.learner.actor_critic, method=self.learner.method, seeds=[options.seed])
        self._samples: list[_Sample] = []
        self._stretch = 0
        self._left_bound = False
        self._best: Candidate | None = None

    @property
    def done(self) -> bool:
        steps = self.learner.steps + len(self._samples)
        return self.learner.done or steps > self.learner.most_steps

    @property
    def has_controller(self) -> bool:
        return bool(self.learner.controllers)

    @property
    def networks(self) -> Pair:
        return self.learner.networks if self._best is None else self._best.networks

    def act(self, x: Tensor, *, may_explore: bool) -> Tensor:
        """The input, (m,), for the state x, (n,)."""
        if self._best is None:
            return self.learner.act(x[None], exploring=may_explore and not self.done)[0]
        _, actor = self._best.networks
        state = self.task.region.wrap(x[None])
        return self.task.apply(actor(state), state)[0]

    def record(self, t: float, x: Tensor, u: Tensor, *, outside: bool) -> None:
        """Keep a sample. `outside` says that the state is past the user's bound."""
        if not self.done:
            self._samples.append(_Sample(t, x, u, self._stretch))
            self._left_bound |= outside

    def correct_input(self, u: Tensor) -> None:
        """It was u that acted after the last sample, unless a gap has come since."""
        if self._samples and self._samples[-1].stretch == self._stretch and not self.done:
            self._samples[-1] = self._samples[-1]._replace(u=u)

    def note_gap(self) -> None:
        """No step is learned from the last sample to the next."""
        self._stretch += 1

    @torch.no_grad()
    def end_episode(self, *, fell: bool) -> None:
        """Hand the samples to the learner, and solve if that is due."""
        learner = self.learner
        with uninterrupted():
            self._add_samples(fell=fell or self._left_bound)
        if learner.due:
            for _ in learner.improve():
                pass
        if learner.done and self._best is None:
            self._best = learner.best()

    def _add_samples(self, *, fell: bool) -> None:
        samples = self._samples
        self._samples = []
        self._left_bound = False
        if not samples:
            return
        times, states, inputs, stretches = zip(*samples, strict=True)
        data = Trajectories(times, torch.stack(states), torch.stack(inputs), episodes=stretches)
        if data.seconds > 0:
            self.task.budget.spend(data.seconds)
            self.learner.add(data, fell=fell)

    @torch.no_grad()
    def result(self) -> Result:
        if not self.learner.can_fit_model:
            raise InputError("result", "has too few steps; call step for longer, and then reset")
        return self._run.result(0, self._best or self.learner.best())

    def state(self) -> dict[str, Any]:
        """The learner's, with the episode under way. The keys are part of the stored format."""
        under_way = [list(sample) for sample in self._samples]
        return {**self.learner.state(), "under_way": under_way, "left_bound": self._left_bound}

    @torch.no_grad()
    def restore(self, state: dict[str, Any]) -> None:
        """Go on from `state`. The episode that was under way waits for `end_episode`."""
        self._best = None
        self.learner.restore(state)
        self.task.budget.spent = sum(episode.seconds for episode in self.learner.episodes)
        dtype_and_device = self.task.dtype_and_device
        self._samples = [
            _Sample(t, x.to(dtype_and_device), u.to(dtype_and_device), stretch)
            for t, x, u, stretch in state.get("under_way", [])
        ]
        self._left_bound = state.get("left_bound", False)
