"""`policy_iteration`: the paper's other methods, on the same problems and networks."""

from collections.abc import Sequence
from typing import Any

import torch

from sirl_torch._api.prepare import prepare
from sirl_torch._api.request import Request, Verb, check_supported
from sirl_torch._base.budget import budget_of
from sirl_torch._base.checks import count
from sirl_torch._base.inference import outside_inference_mode
from sirl_torch.baselines.running import describe, first_weights, iterate_and_judge, make_method
from sirl_torch.checks.check import Check
from sirl_torch.checks.criteria import Criteria
from sirl_torch.nn.presets import Networks
from sirl_torch.problems.networks import networks_to_learn
from sirl_torch.problems.optimum import current_optimum
from sirl_torch.problems.problem import Problem
from sirl_torch.reporting.callback import Callback
from sirl_torch.reporting.progress_bar import with_progress
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run import Run
from sirl_torch.reporting.settings import settings_of
from sirl_torch.sources.signals import RandomSteps, as_exploration


@outside_inference_mode()
@torch.no_grad()
def policy_iteration(
    problem: Problem,
    *,
    method: str = "exploring",
    networks: Networks = "quadratic",
    initial_gain: Any = None,
    iterations: int = 30,
    episodes: int | None = None,
    exploration: Any = None,
    window: float | None = None,
    verdict_duration: float | None = None,
    seed: int = 0,
    checks: Sequence[Check] = (),
    criteria: Criteria | None = None,
    callbacks: Sequence[Callback] = (),
    progress: bool = True,
) -> Result:
    """Policy iteration from the actor's own weights, or from u = -initial_gain x.

    `method` is "model_based" (needs f and g), "integral" (needs g), "exploring" or
    "exploring_recursive" (model-free, by batch or recursive least squares). If the first policy is
    not admissible, the verdict is `not_stabilizing` and says so. "value_iteration" is model-free
    and needs no such policy; each of its iterations is 20 steps of its flow.

    Args:
        problem: The problem.
        method: See above.
        networks: A preset's name, a (critic, actor) pair, or a function of (problem, seed=...) that
            makes one. They are copied.
        initial_gain: (m, n).
        iterations: The most.
        episodes: For each iteration.
        exploration: An `Exploration`, or any function of time.
        window: The paper's T, in seconds. None is chosen for the plant.
        verdict_duration: The most plant seconds that the verdict may simulate besides.
        seed: Fixes every random draw.
        checks: Further tests of the controller. They can only lower the verdict.
        criteria: The thresholds of the verdict.
        callbacks: They watch the run.
        progress: Whether to show it: as a bar on a terminal or in a notebook, and as a line now and
            then in a log.

    Returns:
        A `Result`.

    Examples:
        >>> sirl.policy_iteration(problem, initial_gain=[[1, 1]]).verdict
        'converged'
    """
    settings = settings_of(locals())
    verb = Verb.VALUE_ITERATION if method == "value_iteration" else Verb.POLICY_ITERATION
    check_supported(Request.of(problem, None, verb))
    task = prepare(problem).task
    actor_critic = networks_to_learn(task, networks, count("seed", seed, least=0))
    exploration = as_exploration(exploration, RandomSteps())
    learner = make_method(
        method, actor_critic, exploration, episodes=episodes, window=window, seed=seed
    )
    iterations = count("iterations", iterations)
    weights = first_weights(learner, initial_gain)
    run = Run(
        actor_critic,
        with_progress(callbacks, progress),
        method=describe(learner),
        optimum=current_optimum(problem),
        seeds=[seed],
        settings=[settings],
        checks=checks,
        criteria=criteria,
        verdict_budget=budget_of("verdict_duration", verdict_duration),
    )
    return iterate_and_judge(learner, run, weights, iterations)
