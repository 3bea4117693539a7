"""A Gymnasium environment: it runs a policy, from its own starting states."""

import math
from typing import Any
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

_GOAL = 0.5  # of each entry's usual distance from the set point


def open_environment(environment: Any) -> Any:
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


def environment_problem(environment: Any, **keys: Any) -> Problem:
    """A problem without a plant, whose limits are those of the environment's actions."""
    actions = environment.action_space
    if keys.get("input_limits") is None:
        keys["input_limits"] = np.stack([actions.low, actions.high], -1)
    return build_problem(sizes=(environment.observation_space.shape[0], actions.shape[0]), **keys)


class Environment(Source):
    """Steps the environment, and keeps what happens."""

    def __init__(self, environment: Any, problem: Problem, step: float | None, seed: int) -> None:
        super().__init__()
        self.environment, self.problem, self.budget = environment, problem, Budget()
        self.generator, self.seed = stream(seed, "environment"), int(seed)
        # The layer whose steps are counted, since a wrapper around it may repeat the action.
        self._timed, step = (environment, step) if step is not None else _clock(environment)
        self.step = positive("gymnasium.time_step", step)
        self._starts: list[Tensor] = []
        self.steps = 0  # that were taken
        self._squares, self._seen = torch.zeros_like(problem.set_point), 0  # of all deviations
        self._longest = self._repeats = 0  # of any episode, and of any action, in steps

    def run(
        self,
        policy: Policy,
        amplitude: Tensor,
        steps: int,
        longest: float = math.inf,
        *,
        once: bool = False,
    ) -> tuple[Trajectories, int]:
        """From a reset, under policy plus noise. Also counts the episodes that ended in a fall.

        With `once`, it stops at the end of the first episode.
        """
        problem, space = self.problem, self.environment.action_space
        task = ProblemTask.of(problem)
        rows: list[tuple[int, float, Tensor, Tensor]] = []
        x, falls, clock = None, 0, 0
        for left in range(steps, 0, -1):
            if x is None:
                x = self._state(self.environment.reset(seed=None if self._starts else self.seed)[0])
                self._starts.append(x)
                clock = 0
            noise = amplitude * uniform(self.generator, problem.n_inputs).to(x)
            deviation = x - problem.set_point
            wanted = problem.trim + task.apply(policy(deviation[None])[0] + noise, deviation)
            action = np.clip(wanted.cpu().numpy().astype(space.dtype), space.low, space.high)
            u = torch.tensor(action).to(x)  # a copy, since the environment may change its own
            (observation, _, terminated, truncated, _), repeats = self._act(action)
            rows.append((len(self._starts), clock * self.step, x, u))
            x, clock = self._state(observation), clock + repeats
            self._squares += (x - problem.set_point).square().nan_to_num(0.0, 0.0)
            self._seen += 1
            if terminated or truncated or left == 1 or clock >= longest:
                if repeats >= self._repeats:  # a repeat that was cut short is no whole sample
                    rows.append((len(self._starts), clock * self.step, x, u))
                falls += self._fell(x, clock, terminated=terminated, truncated=truncated)
                x = None
            self._longest, self._repeats = max(self._longest, clock), max(self._repeats, repeats)
            self.steps += 1
            if once and x is None:
                break
        labels, times, states, inputs = zip(*rows, strict=True)
        data = Trajectories(times, torch.stack(states), torch.stack(inputs), episodes=labels)
        self.budget.spend(data.seconds)
        return self.keep(data), falls

    def go_on_after(self, steps: int, seconds: float) -> None:
        """Count what an earlier run took, and do not repeat its starts."""
        self.steps, self.seed = steps, self.seed + steps
        self.budget.spend(seconds)

    def _fell(self, x: Tensor, clock: int, *, terminated: bool, truncated: bool) -> bool:
        """Either flag may mean a fall; but an end near the set point is a goal."""
        starts = torch.stack(self._starts) - self.problem.set_point
        # An entry that always starts at the set point, such as a speed, shows its size later.
        usual = rms(starts, 0).maximum((self._squares / self._seen).sqrt()).clamp_min(tiny(x))
        distance = float(((x - self.problem.set_point) / usual).abs().max())
        if terminated:
            return not distance <= _GOAL
        # No episode outlasts a time limit.
        return bool(truncated) and clock < self._longest and distance > 1

    def _act(self, action: np.ndarray) -> tuple[Any, int]:
        """A step's outcome, and the timed steps that it took."""
        if self._timed is self.environment:
            return self.environment.step(action), 1
        with mock.patch.object(self._timed, "step", wraps=self._timed.step) as counted:
            return self.environment.step(action), max(1, counted.call_count)

    def _state(self, observation: Any) -> Tensor:
        return torch.tensor(np.asarray(observation)).to(self.problem.dtype_and_device)


def _clock(environment: Any) -> tuple[Any, Any]:
    """The outermost layer that states its time step, and that step."""
    while True:
        # Elsewhere than in Gymnasium's own cart-poles, tau may well be a time constant.
        classic = any(
            base.__module__.startswith("gymnasium.envs.") for base in type(environment).__mro__
        )
        for name in ("dt", "tau") if classic else ("dt",):
            if (step := getattr(environment, name, None)) is not None:
                return environment, step
        if environment is environment.unwrapped:
            raise InputError("gymnasium.time_step", "the environment has no dt; give its seconds")
        environment = environment.env
