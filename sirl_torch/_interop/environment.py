"""Learning in a Gymnasium environment."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear

from sirl_torch._base.checks import count, positive
from sirl_torch._base.errors import InputError, require
from sirl_torch._base.randomness import stream, uniform
from sirl_torch._batch.rounds import FitOptions
from sirl_torch._bellman.trajectories import Trajectories
from sirl_torch._bellman.windows import cut, window_starts
from sirl_torch._identification.linear_model import LinearModel, fit_linear_model
from sirl_torch._networks.bases import Polynomial
from sirl_torch._networks.controller import Controller, ShiftedCritic, bare
from sirl_torch._networks.linear import Actor, Critic
from sirl_torch._networks.presets import Networks
from sirl_torch._problems.catalog import build_problem
from sirl_torch._problems.problem import Problem
from sirl_torch._verbs.fit import prepare_fit
from sirl_torch._verbs.result import Result
from sirl_torch._verbs.run import Callback

Policy = Callable[[Tensor], Tensor]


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


class Driver:
    """Steps the environment, and keeps what happens."""

    def __init__(self, environment: Any, problem: Problem, step: float, seed: int) -> None:
        self.environment, self.problem, self.step = environment, problem, step
        self.generator, self.seed = stream(seed, "environment"), seed
        self.episodes = 0

    def run(self, policy: Policy, amplitude: Tensor, steps: int) -> tuple[Trajectories, int]:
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
            observation, _, terminated, truncated, _ = self.environment.step(action)
            u = torch.from_numpy(action.copy()).to(x)
            rows.append((self.episodes, clock * self.step, x, u))
            clock, terminations = clock + 1, terminations + bool(terminated)
            if terminated or truncated or left == 1:
                rows.append((self.episodes, clock * self.step, self._state(observation), u))
                observation = None
        labels, times, states, inputs = zip(*rows, strict=True)
        data = Trajectories(times, torch.stack(states), torch.stack(inputs), episodes=labels)
        return data, terminations

    def _state(self, observation: Any) -> Tensor:
        return torch.tensor(np.asarray(observation)).to(self.problem.like)


@torch.no_grad()
def learn_environment(
    environment: Any,
    problem: Problem | None = None,
    *,
    steps: int = 1000,
    networks: Networks = "quadratic",
    amplitude: float = 0.1,
    time_step: float | None = None,
    seed: int = 0,
    callbacks: Sequence[Callback] = (),
) -> Result:
    """Learn from `steps` steps of an environment, or its id, whose observation is its state.

    The cost is that of `problem` (x'x + u'u by default), never the reward. `amplitude` is the
    exploration's share of the action range. A fifth of the steps fit a linear model, whose LQR
    keeps the plant up while the rest are collected. The controller is fitted to those, model-free,
    and tried in the last tenth. If that fit fails, the result is the LQR, and says so.
    """
    own = isinstance(environment, str)
    environment = open_environment(environment)
    try:
        problem = problem or environment_problem(environment)
        sizes = environment.observation_space.shape + environment.action_space.shape
        if sizes != (problem.n_states, problem.n_inputs):
            raise InputError("problem", f"must have the environment's {sizes} states and inputs")
        inner = environment.unwrapped
        step = time_step or getattr(inner, "dt", None) or getattr(inner, "tau", None)
        if step is None:
            raise InputError("gymnasium.time_step", "the environment has no dt; give its seconds")
        driver = Driver(environment, problem, positive("gymnasium.time_step", step), seed)
        steps = count("gymnasium.steps", steps, least=100, most=10_000_000)
        return _learn(
            driver, steps, positive("gymnasium.amplitude", amplitude), networks, callbacks
        )
    finally:
        if own:
            environment.close()


def _learn(
    driver: Driver, steps: int, share: float, networks: Networks, callbacks: Sequence[Callback]
) -> Result:
    problem, limits = driver.problem, driver.problem.input_limits
    span = problem.natural_input() if limits is None else limits.diff(dim=-1)[:, 0] / 2
    amplitude = share * torch.where(span.isfinite(), span, problem.natural_input())
    tenth, gain = steps // 10, span.new_zeros(problem.n_inputs, problem.n_states)
    parts: list[Trajectories] = []
    for part in (tenth, tenth, steps - 3 * tenth):
        data, terminations = driver.run(functools.partial(linear, weight=-gain), amplitude, part)
        parts.append(data)
        seen = functools.reduce(operator.add, parts)
        model = _linear_model(seen, problem)
        design = model.lqr(problem)
        gain = gain if design is None else design[1]

    # Falls take the state far out, where a quadratic critic is at its worst.
    chosen = data if terminations < 0.02 * len(data) else seen
    fitting = prepare_fit(problem, chosen, networks, FitOptions(seed=driver.seed), callbacks)
    result = fitting.all_rounds()
    result.plant_seconds = steps * driver.step
    result.notes.append(
        f"A linear model of the first {2 * tenth} steps gave the policy under which the rest were "
        "collected, and checks stability."
    )
    if model.growth(result.K.nan_to_num(), driver.step) >= 0 and model.misfit < 0.3:
        _fail(result, "held for each time step, it is unstable on a linear model of the data")
    if not result.ok and design is not None and model.growth(gain, driver.step) < 0:
        _fall_back(result, problem, *design)
    trial, terminations = driver.run(bare(result.actor), 0 * amplitude, tenth)
    reach = fitting.run.model.problem.region.reach(trial.states - problem.set_point)
    if result.ok and (terminations or reach[-1] > max(1.0, float(reach[0]))):
        _fail(result, f"in a trial of {tenth} steps the episode ended, or the state moved away")
    fitting.run.finish([result])
    return result


def _linear_model(data: Trajectories, problem: Problem) -> LinearModel:
    data = data.shifted(-problem.set_point, -problem.trim)
    return fit_linear_model(cut(data, window_starts(data.first, 1, 1), 1))


def _fail(result: Result, reason: str) -> None:
    if result.ok:
        result.verdict, result.reason = "not_stabilizing", reason
        result.advice = "take more steps, or raise R so that the gain suits the time step"


def _fall_back(result: Result, problem: Problem, P: Tensor, K: Tensor) -> None:
    """Put the linear model's LQR in place of a fit that failed, and say so."""
    rows, columns = torch.triu_indices(len(P), len(P))
    squares = Polynomial(len(P), 2, min_degree=2)
    critic = Critic(squares, weights=(2 * P - P.diagonal().diag())[rows, columns])
    actor = Actor(Polynomial(len(P), 1), len(K), weights=-K.T)
    result.notes.append(f"The model-free fit was set aside as {result.verdict}: {result.reason}.")
    result.critic, result.actor = (
        ShiftedCritic(critic, problem.set_point),
        Controller.of(actor, problem),
    )
    result.method, result.gain_std = "linear model and LQR", None
    result.verdict, result.advice = "suboptimal", "take more steps, or a smaller amplitude"
    result.reason = "this is the LQR of a fitted linear model; it is not shown to be optimal"
