"""`collect`: trajectories from a plant."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sirl_torch._api.prepare import prepare
from sirl_torch._api.request import Request, Verb, check_supported
from sirl_torch._base.checks import check_array_size, count, matrix
from sirl_torch._base.modules import checked_call
from sirl_torch._base.randomness import stream
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.collection import Policy, simulate
from sirl_torch.sources.probe import probe
from sirl_torch.sources.signals import RandomSteps, as_exploration
from sirl_torch.sources.trajectories import Trajectories

# By default there are so many episodes for each weight of quadratic networks, and no fewer in all
# than the second number.
_EPISODES_PER_WEIGHT = 3
_FEWEST_EPISODES = 2000
# A window has at least this many samples, each of a state and of the input before and after it.
_FEWEST_SAMPLES = 5


@torch.no_grad()
def collect(
    problem: Problem,
    *,
    policy: Callable[[Tensor], Tensor] | None = None,
    exploration: Any = None,
    episodes: int | None = None,
    starts: Any = None,
    length: int = 1,
    window: float | None = None,
    steps: int | None = None,
    seed: int = 0,
) -> Trajectories:
    """Episodes of `length` windows under `policy` (zero by default) plus exploration.

    They begin at `starts`, (episodes, n), or at random states of the region. Short trials on the
    plant choose the window, the `steps` in it and the amplitude, unless they are given. The default
    number of episodes suits quadratic networks and small deep ones.

    Args:
        problem: The problem.
        policy: From (..., n) to (..., m).
        exploration: An `Exploration`, or any function of time.
        episodes: How many.
        starts: (episodes, n).
        length: Windows in each.
        window: The paper's T, in seconds. None is chosen for the plant.
        steps: In each window.
        seed: Fixes every random draw.

    Returns:
        Trajectories in the plant's own coordinates.

    Examples:
        >>> data = sirl.collect(problem, episodes=100)
    """
    check_supported(Request.of(problem, None, Verb.COLLECT))
    task = prepare(problem).task
    if starts is None:
        x = _random_starts(task, episodes, seed)
    else:
        starts = matrix("starts", starts, None, task.n_states).to(task.dtype_and_device)
        x = starts - problem.set_point
    if policy is not None:
        policy = _in_deviations(policy, problem, x)

    scales = probe(task, policy)
    data = simulate(
        task,
        x,
        policy,
        as_exploration(exploration, RandomSteps()),
        scales,
        window=window,
        steps=steps,
        length=length,
        seed=seed,
        through_stages=True,
    )
    data.seconds = task.budget.spent
    data.state_names = problem.state_names
    data.input_names = problem.input_names
    return data.shifted(problem.set_point, problem.trim)


def _random_starts(task: ProblemTask, episodes: int | None, seed: int) -> Tensor:
    """States of the region, (episodes, n), once it is seen that their episodes fit into memory."""
    n = task.n_states
    m = task.n_inputs
    if episodes is None:
        n_quadratic_weights = n * (n + 1) // 2 + n * m
        episodes = max(_FEWEST_EPISODES, _EPISODES_PER_WEIGHT * n_quadratic_weights)
    n_numbers = count("episodes", episodes) * _FEWEST_SAMPLES * (n + 2 * m)
    check_array_size("episodes", n_numbers, "collect fewer")
    return task.region.sample(episodes, stream(seed, "collect"))


def _in_deviations(policy: Policy, problem: Problem, x: Tensor) -> Policy:
    """A policy in the plant's own coordinates as one in deviations. It is tried at a few of x."""
    states = x[None, :3] + problem.set_point
    checked_call("policy", "it", policy, (*states.shape[:-1], problem.n_inputs), states)

    def centred_policy(x: Tensor) -> Tensor:
        return policy(x + problem.set_point) - problem.trim

    return centred_policy
