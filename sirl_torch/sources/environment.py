"""A Gymnasium environment as a rig: it runs a policy, from starting states of its own choosing."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.algebra import rms, tiny
from sirl_torch._base.errors import InputError, require
from sirl_torch._base.progress import uninterrupted
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.problems.catalog import build_problem
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.collection import Policy
from sirl_torch.sources.fence import Fence
from sirl_torch.sources.guard import Guard, Outcome
from sirl_torch.sources.recording import RigEpisode, all_data, policy_data
from sirl_torch.sources.source import Source
from sirl_torch.sources.trajectories import Trajectories
from sirl_torch.sources.wrappers import GymnasiumEnv, action_bounds, refuse_unlearnable_wrappers

# A policy with its exploration. It maps a deviation of the observation, (1, n), and whether it may
# explore there, to a deviation of the input, (1, m).
Behaviour = Callable[[Tensor, bool], Tensor]

# An episode has reached a goal if every entry ends within this share of its usual distance from
# the set point.
_GOAL = 0.5
# A simulated rig may run many episodes in this many seconds, and they are then stored together.
_SECONDS_BETWEEN_STORES = 1.0


def open_environment(environment: GymnasiumEnv | str) -> GymnasiumEnv:
    """The environment itself, or the one with this id. Its spaces must be flat boxes."""
    gymnasium = require("gymnasium", "gymnasium")
    if isinstance(environment, str):
        try:
            environment = gymnasium.make(environment)
        except (gymnasium.error.Error, ImportError) as error:
            raise InputError("gymnasium.id", f"{error}") from error
    # A refusal of a wrapper says more than one of the space that this wrapper gives.
    refuse_unlearnable_wrappers(environment)
    for key in ("action_space", "observation_space"):
        space = getattr(environment, key, None)
        if not isinstance(space, gymnasium.spaces.Box) or len(space.shape) != 1:
            raise InputError("gymnasium.id", f"its {key} is {space}; it must be a flat Box")
    return environment


def environment_problem(environment: GymnasiumEnv, **keys: Any) -> Problem:
    """A problem without a plant, from a config's `keys`. By default its limits are the actions'."""
    if keys.get("input_limits") is None:
        keys["input_limits"] = action_bounds(environment)
    sizes = (environment.observation_space.shape[0], environment.action_space.shape[0])
    return build_problem(sizes=sizes, **keys)


def within_action_bounds(problem: Problem, environment: GymnasiumEnv) -> Problem:
    """The problem, with input limits that are no wider than the environment's."""
    bounds = torch.tensor(action_bounds(environment)).to(problem.dtype_and_device)
    if problem.input_limits is None:
        return problem if bounds.isinf().all() else problem.changed(input_limits=bounds)
    low = problem.input_limits[:, 0].maximum(bounds[:, 0])
    high = problem.input_limits[:, 1].minimum(bounds[:, 1])
    if (low >= high).any():
        raise InputError("input_limits", f"must overlap the action space, {bounds.tolist()}")
    return problem.changed(input_limits=torch.stack([low, high], -1))


class Environment(Source):
    """A source of episodes: a rig that is stepped one action at a time, and resets itself.

    It chooses the actions, and says when an episode is over and whether it fell. Its `guard` sends
    them, keeps the record, and makes the input safe after each episode.

    Args:
        environment: With Gymnasium's interface.
        problem: It gives the set point, the trim and the limits. It may be replaced between runs.
        step: The seconds of one action. None reads the time step from the environment.
        seed: Fixes the first reset and the noise.

    Attributes:
        step: The seconds of one tick.
        budget: It counts the seconds of all episodes, and sets no limit.
        fence: It keeps exploration within the user's region.
        store: It is called to store the new steps, whenever the rig pauses.
        is_stopped: Whether the user has stopped the run, so that no further step may be taken.
    """

    def __init__(
        self, environment: GymnasiumEnv, problem: Problem, step: float | None, seed: int
    ) -> None:
        super().__init__()
        self.problem = problem
        self.seed = int(seed)
        self.guard = Guard(environment, problem, step, self.seed)
        self.step = self.guard.tick
        self.budget = self.guard.budget
        self.fence = Fence(problem)
        self.generator = stream(seed, "environment")
        self.store: Callable[[], None] = lambda: None
        self.is_stopped = False

        # What has been seen so far tells a fall from a goal or a time limit.
        self._starts: list[Tensor] = []
        self._sum_of_squared_deviations = torch.zeros_like(problem.set_point)
        self._n_deviations = 0
        self._most_ticks_in_episode = 0
        self._most_ticks_in_action = 0

    @property
    def steps(self) -> int:
        """The actions that have been taken so far."""
        return self.guard.steps

    @property
    def episodes(self) -> list[RigEpisode]:
        """The record of all of them, those of a run that this one resumes included."""
        return self.guard.episodes

    @property
    def trajectories(self) -> Trajectories | None:
        """That record as data, in the plant's own coordinates. It is None before any step."""
        return all_data(self.episodes)

    @property
    def fewest_steps(self) -> int:
        """Those of the shortest episode: one of the policy, and any to make the input safe."""
        return 1 + self.guard.steps_to_stop

    def split_at(self, last_step: int) -> tuple[list[RigEpisode], list[RigEpisode]]:
        """The episodes that a run until this step could begin, and the later ones."""
        latest_start = last_step - self.fewest_steps
        n_earlier = sum(episode.steps_before <= latest_start for episode in self.episodes)
        return self.episodes[:n_earlier], self.episodes[n_earlier:]

    def run(
        self,
        policy: Policy,
        amplitude: Tensor,
        steps: int,
        longest: float = math.inf,
        *,
        once: bool = False,
    ) -> tuple[Trajectories, int]:
        """Episodes under the policy plus uniform noise, each from a reset. It spends their seconds.

        Args:
            policy: From a deviation of the observation, (1, n), to one of the input, (1, m).
            amplitude: (m,): the largest size of the noise.
            steps: The actions to take in all, with those that make the input safe.
            longest: The ticks after which an episode is ended.
            once: Whether to stop at the end of the first episode.

        Returns:
            The trajectories in the plant's own coordinates, which are also kept as `data`; and how
            many of the episodes ended in a fall.
        """
        n_earlier = len(self.episodes)
        self.run_until(
            self.steps + max(steps, self.fewest_steps),
            self.with_noise(policy, amplitude),
            ends_at_fence=bool(amplitude.any()),
            longest=longest,
            once=once,
        )
        return self.data, sum(episode.fell for episode in self.episodes[n_earlier:])

    def with_noise(self, policy: Policy, amplitude: Tensor) -> Behaviour:
        """The policy, which explores by uniform noise of this amplitude, (m,)."""

        def behaviour(x: Tensor, may_explore: bool) -> Tensor:
            noise = amplitude * uniform(self.generator, self.problem.n_inputs).to(x)
            return policy(x) + noise if may_explore else policy(x)

        return behaviour

    def run_until(
        self,
        last_step: int,
        behaviour: Behaviour,
        *,
        ends_at_fence: bool,
        longest: float = math.inf,
        once: bool = False,
    ) -> None:
        """Add episodes to the record, until the whole run has taken `last_step` steps.

        Args:
            last_step: The last episode is cut short there.
            behaviour: It chooses the inputs.
            ends_at_fence: Whether an episode ends where it leaves the region, as one does that
                serves to explore. Any other only stops exploring there.
            longest: The ticks after which an episode is ended.
            once: Whether to stop at the end of the first episode.
        """
        if self.is_stopped:
            raise InputError("checks", "may not run the rig, since the run was stopped")
        task = ProblemTask.of(self.problem)
        n_earlier = len(self.episodes)
        last_store = time.monotonic()
        try:
            while self.steps + self.fewest_steps <= last_step:
                self._episode(task, behaviour, last_step, longest, ends_at_fence=ends_at_fence)
                if once:
                    break
                if time.monotonic() > last_store + _SECONDS_BETWEEN_STORES:
                    self._keep_episodes(n_earlier)
                    last_store = time.monotonic()
        finally:
            self._keep_episodes(n_earlier)

    def _keep_episodes(self, n_earlier: int) -> None:
        """Store the record, and make the episodes after the first `n_earlier` the latest data."""
        episodes = self.episodes[n_earlier:]
        with uninterrupted():
            if any(episode.steps > 0 for episode in episodes):
                self.store()
            data = policy_data(episodes)
            if data is not None:
                self.keep(data.shifted(0 * self.problem.set_point, 0 * self.problem.trim))

    def _episode(
        self,
        task: ProblemTask,
        behaviour: Behaviour,
        last_step: int,
        longest: float,
        *,
        ends_at_fence: bool,
    ) -> None:
        last_policy_step = last_step - self.guard.steps_to_stop
        with self.guard.episode() as first_reading:
            episode = self.episodes[-1]
            self.fence.begin(first_reading.tolist())
            x = self._deviation(first_reading)
            self._starts.append(x)
            ticks = 0
            while True:
                outcome = self.guard.step(self._action(task, behaviour, x))
                ticks += outcome.ticks
                self._count(outcome, ticks)
                if outcome.reading is not None:
                    x = self._follow(outcome.reading)
                    # An action whose repeats were cut short gives no whole sample.
                    if not outcome.has_ended or outcome.ticks >= self._most_ticks_in_action:
                        episode.policy_steps += 1

                is_out = ends_at_fence and self.fence.is_crossed
                is_long_enough = self.steps >= last_policy_step or ticks >= longest
                if outcome.has_ended or is_out or is_long_enough:
                    break
            episode.fell = self._is_fall(outcome, x, ticks)

        # The fence needs to know where the safe step left the plant.
        last_reading = episode.rows[-1].reading
        if episode.steps > episode.policy_steps and np.isfinite(last_reading).all():
            self.fence.follow(last_reading.tolist())

    def _action(self, task: ProblemTask, behaviour: Behaviour, x: Tensor) -> np.ndarray:
        """The input for the deviation x, (n,), within the problem's limits."""
        wanted = behaviour(x[None], self.fence.allows_exploration)[0]
        u = self.problem.trim + task.apply(wanted, x)
        return u.detach().cpu().numpy()

    def _count(self, outcome: Outcome, ticks_in_episode: int) -> None:
        self._most_ticks_in_episode = max(self._most_ticks_in_episode, ticks_in_episode)
        self._most_ticks_in_action = max(self._most_ticks_in_action, outcome.ticks)

    def _follow(self, reading: np.ndarray) -> Tensor:
        """Take note of a step's reading, and give its deviation."""
        self.fence.follow(reading.tolist())
        x = self._deviation(reading)
        self._sum_of_squared_deviations += x.square()
        self._n_deviations += 1
        return x

    def _deviation(self, reading: np.ndarray) -> Tensor:
        """From the set point, with the declared angles wrapped."""
        problem = self.problem
        x = torch.from_numpy(reading).to(problem.dtype_and_device)
        return problem.region.wrap(x - problem.set_point)

    def _is_fall(self, last: Outcome, x: Tensor, ticks: int) -> bool:
        """Whether an episode of this many ticks ended in a fall, at x. Either flag may mean one."""
        distance = float((x / self._usual_deviation()).abs().max())
        if last.terminated:
            is_at_goal = distance <= _GOAL
            return not is_at_goal
        # No episode outlasts a time limit, so one that is shorter than another did not meet it.
        is_before_time_limit = ticks < self._most_ticks_in_episode
        return last.truncated and is_before_time_limit and distance > 1

    def _usual_deviation(self) -> Tensor:
        """How far each entry usually lies from the set point, (n,)."""
        at_starts = rms(torch.stack(self._starts), 0)
        # An entry that always starts at the set point, such as a speed, shows its size later.
        later = (self._sum_of_squared_deviations / max(1, self._n_deviations)).sqrt()
        return at_starts.maximum(later).clamp_min(tiny(later))
