"""`assess`: a verdict on networks as they are."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from sirl_torch._api.prepare import prepare
from sirl_torch._api.request import Request, Verb, check_supported
from sirl_torch._base.budget import budget_of
from sirl_torch._base.errors import InputError
from sirl_torch._base.progress import Iterate
from sirl_torch.algorithms.algorithm import Round
from sirl_torch.algorithms.auto import GIVEN
from sirl_torch.algorithms.rounds import candidate_of, integral_action
from sirl_torch.checks.check import Check
from sirl_torch.checks.criteria import Criteria
from sirl_torch.checks.gathering import on_plant
from sirl_torch.identification.linear.windows import measured_model
from sirl_torch.nn.presets import Pair
from sirl_torch.problems.games.networks import Critics, Heads
from sirl_torch.problems.networks import resolve_networks
from sirl_torch.problems.problem import Problem
from sirl_torch.reporting.candidates import Candidate
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run import Callback, Run
from sirl_torch.sources.log import Log
from sirl_torch.sources.trajectories import Trajectories

_NEAR = 0.02  # of the region, where the model for the integral action is measured
_WINDOWS = 50, 20_000  # of a log: the fewest that are needed, and the most that are used


@torch.no_grad()
def assess(
    problem: Problem,
    critic: Any,
    actor: nn.Module,
    data: Trajectories | None = None,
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
        data: A log, for a problem with no plant.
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
    request = Request.of(problem, data, Verb.ASSESS, period=period)
    if problem.plant is not None:
        request = replace(request, data=None)
    check_supported(request)
    data, period = request.data, request.period
    if data is None:
        problem.simulator()
    budget = budget_of("verdict_duration", verdict_duration)
    task, data, notes = prepare(
        problem, data, period=period, budget=budget if data is None else None
    )
    given = list(critic) if isinstance(critic, list | tuple | nn.ModuleList) else [critic]
    if len(given) != task.n_players:
        raise InputError("critic", f"give a list of {task.n_players}, one for each player")
    critics, actors = zip(
        *(resolve_networks((c, actor), task.problem, 0) for c in given), strict=True
    )
    pair: Pair = (critics[0], actors[0]) if len(critics) == 1 else (Critics(critics), Heads(actors))
    model, optimum = task.actor_critic(*pair), None if period else problem.optimum
    method = GIVEN.described(task)
    run = Run(
        model,
        callbacks,
        method=method,
        seeds=[0],
        optimum=optimum,
        verdict_budget=budget,
        checks=checks,
        criteria=criteria,
    )
    with run.started():
        if data is None:
            memory = None
            if period is not None and problem.track:
                memory = integral_action(task, measured_model(task, _NEAR), pair[1], period)
            candidate = Candidate(
                pair, on_plant(task, *pair, None, memory), period=period, memory=memory
            )
        else:
            log, weights = Log(task, data), model.weights()
            sample = log.sample(log.length_for_noise(_WINDOWS[0]), most=_WINDOWS[1])
            found = Iterate(weights, task.discount, math.nan)
            candidate = candidate_of(run, Round(model, found, log, sample.windows, sample))
    candidate = replace(candidate, notes=[*candidate.notes, *notes])
    result = run.result(0, candidate, plant_seconds=0.0)
    run.finish([result])
    return result
