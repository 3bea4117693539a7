"""`assess`: a verdict on networks as they are."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from sirl_torch._api.prepare import prepare
from sirl_torch._api.request import Request, Verb, check_supported
from sirl_torch._base.budget import budget_of
from sirl_torch._base.errors import InputError
from sirl_torch._base.inference import outside_inference_mode
from sirl_torch.algorithms.algorithm import Solution
from sirl_torch.algorithms.candidate import SolutionTest, integral_action
from sirl_torch.algorithms.wording import describe_method
from sirl_torch.checks.check import Check
from sirl_torch.checks.criteria import Criteria
from sirl_torch.checks.gathering import on_plant
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.games.networks import Critics, Heads
from sirl_torch.problems.networks import checked_copies
from sirl_torch.problems.optimum import current_optimum
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.callback import Callback
from sirl_torch.reporting.candidates import Candidate
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run import Run
from sirl_torch.reporting.settings import settings_of
from sirl_torch.sources.log import Log
from sirl_torch.sources.trajectories import Trajectories

_METHOD = "assess: the networks are judged as they were given"


@outside_inference_mode()
@torch.no_grad()
def assess(
    problem: Problem,
    critic: Any,
    actor: nn.Module,
    data: Trajectories | Sequence[Trajectories] | None = None,
    *,
    period: float | None = None,
    verdict_duration: float | None = None,
    checks: Sequence[Check] = (),
    criteria: Criteria | None = None,
    callbacks: Sequence[Callback] = (),
) -> Result:
    """Judge networks as `fit` judges its own, with no training.

    With a plant, they are tried on it. With a log alone, they are tested on that log, so give one
    that they were not trained on.

    Args:
        problem: The problem.
        critic: On deviations from the set point, or a list with one for each player. It is copied.
        actor: Likewise. It also gives any disturbances.
        data: A log or a list of them, for a problem with no plant.
        period: Seconds for which the controller holds its output.
        verdict_duration: The most plant seconds to simulate.
        checks: Further tests of the controller. They can only lower the verdict.
        criteria: The thresholds of the verdict.
        callbacks: Such as a `RunFolder`.

    Returns:
        A `Result`, which `export` takes.

    Examples:
        >>> sirl.assess(problem, *result.networks).verdict
        'converged'
    """
    arguments = {"method": "assess", **locals()}
    arguments["networks"] = (arguments.pop("critic"), arguments.pop("actor"))
    request = Request.of(problem, data, Verb.ASSESS, period=period)
    if problem.plant is not None:
        # Trials on the plant outrank any log.
        request = replace(request, data=None)
    check_supported(request)
    verdict_budget = budget_of("verdict_duration", verdict_duration)
    if request.data is None:
        problem.simulator()
        # Nothing is learned, so all trials on the plant count as the verdict's.
        prepared = prepare(problem, period=request.period, budget=verdict_budget)
    else:
        prepared = prepare(problem, request.data)

    task = prepared.task
    networks = _copies(task, critic, actor)
    run = Run(
        networks,
        callbacks,
        method=describe_method(_METHOD, "nothing is learned", task),
        seeds=[0],
        settings=[settings_of(arguments)],
        optimum=current_optimum(problem) if request.period is None else None,
        verdict_budget=verdict_budget,
        checks=checks,
        criteria=criteria,
    )
    with run.started():
        if prepared.data is None:
            log = None
            candidate = _tested_on_plant(networks)
        else:
            log = Log(task, prepared.data)
            candidate = SolutionTest(run)(networks, Solution(networks.weights()), log)
        notes = [*(() if log is None else log.notes), *candidate.notes, *prepared.notes]
        evidence = replace(candidate.evidence, verb="assess")
        candidate = replace(candidate, evidence=evidence, notes=notes)
        result = run.result(0, candidate, source=log, plant_seconds=0.0)
    run.finish([result])
    return result


def _copies(task: ProblemTask, critic: Any, actor: nn.Module) -> ProblemActorCritic:
    """Checked copies of the networks. With several players, each has a critic."""
    given = list(critic) if isinstance(critic, list | tuple | nn.ModuleList) else [critic]
    if len(given) != task.n_players:
        raise InputError("critic", f"give a list of {task.n_players}, one for each player")
    pairs = [checked_copies((each, actor), task.problem, 0) for each in given]
    if len(pairs) == 1:
        return task.actor_critic(*pairs[0])
    critics, actors = zip(*pairs, strict=True)
    return task.actor_critic(Critics(critics), Heads(actors))


def _tested_on_plant(networks: ProblemActorCritic) -> Candidate:
    task = networks.task
    memory = None
    if task.problem.track and task.period is not None:
        memory = integral_action(task, None, networks.actor, task.period)
    evidence = on_plant(task, networks.critic, networks.actor, None, memory)
    pair = (networks.critic, networks.actor)
    return Candidate(pair, evidence, period=task.period, memory=memory)
