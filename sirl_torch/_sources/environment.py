"""A Gymnasium environment: it runs a policy, from its own starting states."""

import math
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.budget import Budget
from sirl_torch._base.errors import InputError, require
from sirl_torch._base.randomness import stream, uniform
from sirl_torch._bellman.trajectories import Trajectories
from sirl_torch._problems.catalog import build_problem
from sirl_torch._problems.problem import Problem
from sirl_torch._simulation.collection import Policy
from sirl_torch._sources.source import Source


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

    def __init__(
        self, environment: Any, problem: Problem, step: float, seed: int, *, inner: bool
    ) -> None:
        """With `inner`, `step` is that of the environment inside its wrappers."""
        super().__init__()
        self.environment, self.problem, self.step = environment, problem, step
        self.generator, self.seed = stream(seed, "environment"), seed
        self.episodes, self._inner, self.budget = 0, inner, Budget()

    def run(
        self, policy: Policy, amplitude: Tensor, steps: int, longest: float = math.inf
    ) -> tuple[Trajectories, int]:
        """From a reset, under policy plus noise. Also counts the episodes that terminated."""
        problem, space = self.problem, self.environment.action_space
        rows: list[tuple[int, float, Tensor, Tensor]] = []
        observation, terminations, clock = None, 0, 0
        for left in range(steps, 0, -1):
            if observation is None:
                observation, _ = self.environment.reset(seed=None if self.episodes else self.seed)
                self.episodes, clock = self.episodes + 1, 0
            x = self._state(observation)
            noise = amplitude * uniform(self.generator, problem.n_inputs).to(x)
            wanted = problem.clip(problem.trim + policy(x[None] - problem.set_point)[0] + noise)
            action = np.clip(wanted.cpu().numpy().astype(space.dtype), space.low, space.high)
            (observation, _, terminated, truncated, _), repeats = self._act(action)
            u = torch.from_numpy(action.copy()).to(x)
            rows.append((self.episodes, clock * self.step, x, u))
            clock, terminations = clock + repeats, terminations + bool(terminated)
            if terminated or truncated or left == 1 or clock >= longest:
                rows.append((self.episodes, clock * self.step, self._state(observation), u))
                observation = None
        labels, times, states, inputs = zip(*rows, strict=True)
        data = Trajectories(times, torch.stack(states), torch.stack(inputs), episodes=labels)
        self.budget.spend(data.seconds)
        return self.keep(data), terminations

    def _act(self, action: np.ndarray) -> tuple[Any, int]:
        """A step's outcome, and the inner steps that it took: a wrapper may repeat the action."""
        inner = self.environment.unwrapped
        if not self._inner or inner is self.environment:
            return self.environment.step(action), 1
        with mock.patch.object(inner, "step", wraps=inner.step) as counted:
            return self.environment.step(action), max(1, counted.call_count)

    def _state(self, observation: Any) -> Tensor:
        return torch.tensor(np.asarray(observation)).to(self.problem.like)
