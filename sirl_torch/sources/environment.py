"""A Gymnasium environment as a rig: it runs a policy, from starting states of its own choosing."""

import math
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.algebra import rms, tiny
from sirl_torch._base.budget import Budget
from sirl_torch._base.checks import positive
from sirl_torch._base.errors import InputError, require
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.problems.catalog import build_problem
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.collection import Policy
from sirl_torch.sources.source import Source
from sirl_torch.sources.trajectories import Trajectories

# This stands for `gymnasium.Env`, which cannot be named here, since that package is optional.
GymnasiumEnv = Any

# An episode has reached a goal if every entry ends within this share of its usual distance from
# the set point.
_GOAL = 0.5


def open_environment(environment: GymnasiumEnv | str) -> GymnasiumEnv:
    """The environment itself, or the one with this id. Its spaces must be flat boxes."""
    gymnasium = require("gymnasium", "gymnasium")
    if isinstance(environment, str):
        try:
            environment = gymnasium.make(environment)
        except (gymnasium.error.Error, ImportError) as error:
            raise InputError("gymnasium.id", f"{error}") from error
    for key in ("action_space", "observation_space"):
        space = getattr(environment, key, None)
        if not isinstance(space, gymnasium.spaces.Box) or len(space.shape) != 1:
            raise InputError("gymnasium.id", f"its {key} is {space}; it must be a flat Box")
    return environment


def environment_problem(environment: GymnasiumEnv, **keys: Any) -> Problem:
    """A problem without a plant, from a config's `keys`. By default its limits are the actions'."""
    actions = environment.action_space
    if keys.get("input_limits") is None:
        keys["input_limits"] = np.stack([actions.low, actions.high], -1)
    sizes = (environment.observation_space.shape[0], actions.shape[0])
    return build_problem(sizes=sizes, **keys)


class _Sample(NamedTuple):
    """One row of the data, in the plant's own coordinates."""

    episode: int
    time: float
    x: Tensor
    u: Tensor


class _Outcome(NamedTuple):
    """What one action led to."""

    x: Tensor
    terminated: bool
    truncated: bool
    ticks: int  # A wrapper that repeats the action makes this more than 1.


class Environment(Source):
    """A source of episodes: a rig that is stepped one action at a time, and resets itself.

    Time is counted in ticks, which are the steps of the layer that states the time step. A wrapper
    around that layer may repeat each action for several ticks.

    Args:
        environment: With Gymnasium's interface.
        problem: It gives the set point, the trim and the limits. It may be replaced between runs.
        step: The seconds of one action. None reads the time step from the environment.
        seed: Fixes the first reset and the noise.

    Attributes:
        step: The seconds of one tick.
        steps: The actions that have been taken so far.
        budget: It counts the seconds of all episodes, and sets no limit.
    """

    def __init__(
        self, environment: GymnasiumEnv, problem: Problem, step: float | None, seed: int
    ) -> None:
        super().__init__()
        self.environment = environment
        self.problem = problem
        self.budget = Budget()
        self.generator = stream(seed, "environment")
        self.seed = int(seed)
        self.steps = 0

        self._ticking_layer = environment
        if step is None:
            self._ticking_layer, step = _layer_with_time_step(environment)
        self.step = positive("gymnasium.time_step", step)

        # What has been seen so far tells a fall from a goal or a time limit.
        self._starts: list[Tensor] = []
        self._sum_of_squared_deviations = torch.zeros_like(problem.set_point)
        self._n_deviations = 0
        self._most_ticks_in_episode = 0
        self._most_ticks_in_action = 0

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
            steps: The actions to take in all. The last episode is cut short there.
            longest: The ticks after which an episode is ended.
            once: Whether to stop at the end of the first episode.

        Returns:
            The trajectories in the plant's own coordinates, which are also kept as `data`; and how
            many of the episodes ended in a fall.
        """
        task = ProblemTask.of(self.problem)
        last_step = self.steps + steps
        samples: list[_Sample] = []
        n_falls = 0
        while self.steps < last_step:
            episode, fell = self._episode(task, policy, amplitude, last_step, longest)
            samples += episode
            if fell:
                n_falls += 1
            if once:
                break

        labels, times, states, inputs = zip(*samples, strict=True)
        data = Trajectories(times, torch.stack(states), torch.stack(inputs), episodes=labels)
        self.budget.spend(data.seconds)
        return self.keep(data), n_falls

    def go_on_after(self, steps: int, seconds: float) -> None:
        """Count what an earlier run took, and change the seed so as not to repeat its starts."""
        self.steps = steps
        self.seed += steps
        self.budget.spend(seconds)

    def _episode(
        self, task: ProblemTask, policy: Policy, amplitude: Tensor, last_step: int, longest: float
    ) -> tuple[list[_Sample], bool]:
        """The samples of one episode, and whether it ended in a fall."""
        x = self._reset()
        number = len(self._starts)
        samples = []
        ticks = 0
        while True:
            action = self._action(task, policy, amplitude, x)
            # This is a copy, since the environment may change the array in place.
            u = torch.tensor(action).to(x)
            samples.append(_Sample(number, ticks * self.step, x, u))

            outcome = self._take(action)
            x = outcome.x
            ticks += outcome.ticks
            self._most_ticks_in_episode = max(self._most_ticks_in_episode, ticks)
            has_ended = outcome.terminated or outcome.truncated
            if has_ended or self.steps >= last_step or ticks >= longest:
                break

        # An action whose repeats were cut short gives no whole sample.
        if outcome.ticks >= self._most_ticks_in_action:
            samples.append(_Sample(number, ticks * self.step, x, u))
        return samples, self._is_fall(outcome, ticks)

    def _reset(self) -> Tensor:
        """The first state of a new episode. Only the first reset is seeded, as Gymnasium asks."""
        seed = None if self._starts else self.seed
        observation, *_ = self.environment.reset(seed=seed)
        self._starts.append(self._as_state(observation))
        return self._starts[-1]

    def _action(
        self, task: ProblemTask, policy: Policy, amplitude: Tensor, x: Tensor
    ) -> np.ndarray:
        """The policy plus noise at x, within the problem's limits and the environment's."""
        noise = amplitude * uniform(self.generator, self.problem.n_inputs).to(x)
        deviation = x - self.problem.set_point
        wanted = policy(deviation[None])[0] + noise
        u = self.problem.trim + task.apply(wanted, deviation)
        space = self.environment.action_space
        return np.clip(u.cpu().numpy().astype(space.dtype), space.low, space.high)

    def _take(self, action: np.ndarray) -> _Outcome:
        """Step the environment once, and count that step."""
        if self._ticking_layer is self.environment:
            returned = self.environment.step(action)
            ticks = 1
        else:
            layer = self._ticking_layer
            with mock.patch.object(layer, "step", wraps=layer.step) as counted_step:
                returned = self.environment.step(action)
            ticks = max(1, counted_step.call_count)
        observation, _, terminated, truncated, _ = returned
        x = self._as_state(observation)

        squared_deviation = (x - self.problem.set_point).square()
        self._sum_of_squared_deviations += squared_deviation.nan_to_num(nan=0.0, posinf=0.0)
        self._n_deviations += 1
        self._most_ticks_in_action = max(self._most_ticks_in_action, ticks)
        self.steps += 1
        return _Outcome(x, bool(terminated), bool(truncated), ticks)

    def _is_fall(self, last: _Outcome, ticks: int) -> bool:
        """Whether an episode of this many ticks ended in a fall. Either flag may mean one."""
        deviation = last.x - self.problem.set_point
        distance = float((deviation / self._usual_deviation()).abs().max())
        if last.terminated:
            # A state that is NaN is no goal either.
            is_at_goal = distance <= _GOAL
            return not is_at_goal
        # No episode outlasts a time limit, so one that is shorter than another did not meet it.
        is_before_time_limit = ticks < self._most_ticks_in_episode
        return last.truncated and is_before_time_limit and distance > 1

    def _usual_deviation(self) -> Tensor:
        """How far each entry usually lies from the set point, (n,)."""
        at_starts = rms(torch.stack(self._starts) - self.problem.set_point, 0)
        # An entry that always starts at the set point, such as a speed, shows its size later.
        later = (self._sum_of_squared_deviations / self._n_deviations).sqrt()
        return at_starts.maximum(later).clamp_min(tiny(later))

    def _as_state(self, observation: np.ndarray) -> Tensor:
        return torch.tensor(np.asarray(observation)).to(self.problem.dtype_and_device)


def _layer_with_time_step(environment: GymnasiumEnv) -> tuple[GymnasiumEnv, float]:
    """The outermost layer of wrappers that states its time step, and that step."""
    layer = environment
    while True:
        # Gymnasium's own cart-poles call it tau. Elsewhere, tau may well be a time constant.
        modules = [base.__module__ for base in type(layer).__mro__]
        is_built_in = any(module.startswith("gymnasium.envs.") for module in modules)
        names = ("dt", "tau") if is_built_in else ("dt",)
        for name in names:
            step = getattr(layer, name, None)
            if step is not None:
                return layer, step
        if layer is layer.unwrapped:
            raise InputError("gymnasium.time_step", "the environment has no dt; give its seconds")
        layer = layer.env
