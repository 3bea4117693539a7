"""`policy_iteration`: the paper's other methods, on the same problems and networks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from sirl_torch._api.prepare import prepare
from sirl_torch._api.request import Request, Verb, check_supported
from sirl_torch._base.algebra import least_squares
from sirl_torch._base.budget import budget_of
from sirl_torch._base.checks import check_array_size, count, matrix
from sirl_torch._base.errors import choice
from sirl_torch.algorithms.auto import Route
from sirl_torch.baselines.knowledge import reading
from sirl_torch.baselines.policy_iteration import KNOWLEDGE, PolicyIteration
from sirl_torch.baselines.value_iteration import ValueIteration
from sirl_torch.checks.check import Check
from sirl_torch.checks.criteria import Criteria
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.excitation import Excitation, of_samples
from sirl_torch.checks.gathering import on_plant
from sirl_torch.checks.stability import check_stability
from sirl_torch.nn.presets import Networks
from sirl_torch.problems.networks import networks_to_learn
from sirl_torch.problems.problem import Problem
from sirl_torch.reporting.candidates import Candidate
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run import Callback, Run
from sirl_torch.sources.signals import RandomSteps, as_exploration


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

    Returns:
        A `Result`.

    Examples:
        >>> sirl.policy_iteration(problem, initial_gain=[[1, 1]]).verdict
        'converged'
    """
    verb = Verb.VALUE_ITERATION if method == "value_iteration" else Verb.POLICY_ITERATION
    check_supported(Request.of(problem, None, verb))
    task = prepare(problem).task
    model = networks_to_learn(task, networks, count("seed", seed, least=0))
    size = 3 * model.n_weights if episodes is None else count("episodes", episodes, least=10)
    check_array_size("episodes", size * model.n_weights, "use fewer episodes or terms")
    learner = (ValueIteration if method == "value_iteration" else PolicyIteration)(
        model,
        choice("method", method, KNOWLEDGE),
        as_exploration(exploration, RandomSteps()),
        episodes=episodes,
        window=window,
        seed=seed,
    )
    weights, x, iterations = model.weights(), learner.states, count("iterations", iterations)
    if initial_gain is not None:
        gain = matrix("initial_gain", initial_gain, task.n_inputs, task.n_states).to(x)
        weights[model.sizes[0] :] = least_squares(model.bases()[1](x), -x @ gain.T).flatten()
    run = Run(
        model,
        callbacks,
        method=compared_route(method).described(task),
        optimum=problem.optimum,
        seeds=[seed],
        checks=checks,
        criteria=criteria,
        verdict_budget=budget_of("verdict_duration", verdict_duration),
    )
    with run.started():
        tried = replace(task, budget=run.verdict_budget)
        start = check_stability(tried.spending(0.5), task.controller(model.networks(weights)[1]))
        inadmissible = start.stable is False and not task.discount > 2 * max(start.growth, 0)
        if inadmissible and learner.needs_admissible_start:
            evidence = Evidence(stability=start).failing(
                f"the first policy is not admissible: {start.reason}",
                "give a stabilising initial_gain, or use fit, which needs none",
            )
        else:
            run.follow(learner.iterate(weights, iterations), iterations)
            weights = weights if run.latest is None else run.latest.weights[0]
            excitation = Excitation(task, x, x.new_ones(task.n_inputs))
            if not KNOWLEDGE[method] and (windows := learner.windows) is not None:
                excitation = of_samples(
                    model, weights, windows, windows.states[:, 0], windows.inputs[:, 0]
                )
            evidence = on_plant(tried, *model.networks(weights), excitation)
    result = run.result(
        0,
        Candidate(model.networks(weights), evidence),
        peak_state=None if learner.windows is None else float(learner.windows.states.abs().max()),
        visited=x + problem.set_point,
    )
    run.finish([result])
    return result


def compared_route(method: str) -> Route:
    name = method if method == "value_iteration" else f"policy iteration, {method}"
    return Route(set(), name, reading(KNOWLEDGE[method]))
