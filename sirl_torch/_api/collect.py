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
from sirl_torch.sources.collection import simulate
from sirl_torch.sources.probe import probe
from sirl_torch.sources.signals import RandomSteps, as_exploration
from sirl_torch.sources.trajectories import Trajectories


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
    task, n, m = prepare(problem).task, problem.n_states, problem.n_inputs
    if starts is None:
        size = max(2000, 3 * n * (n + 1 + 2 * m) // 2) if episodes is None else episodes
        check_array_size("episodes", count("episodes", size) * 5 * (n + 2 * m), "collect fewer")
        x = task.region.sample(size, stream(seed, "collect"))
    else:
        x = matrix("starts", starts, None, n).to(problem.dtype_and_device) - problem.set_point
    centred = None
    if policy is not None:
        checked_call("policy", "it", policy, (1, len(x[:3]), m), x[None, :3] + problem.set_point)

        def centred(x: Tensor) -> Tensor:
            return policy(x + problem.set_point) - problem.trim

    scales, signal = probe(task, centred), as_exploration(exploration, RandomSteps())
    data = simulate(
        task,
        x,
        centred,
        signal,
        scales,
        window=window,
        steps=steps,
        length=length,
        seed=seed,
        through_stages=True,
    )
    data.seconds = task.budget.spent
    data.state_names, data.input_names = problem.state_names, problem.input_names
    return data.shifted(problem.set_point, problem.trim)
