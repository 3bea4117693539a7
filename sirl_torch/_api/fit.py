"""`fit`: off-policy batch learning."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from sirl_torch._api.fitting import Fitting
from sirl_torch._api.prepare import prepare
from sirl_torch._api.request import Request, Verb, check_supported
from sirl_torch._base.budget import budget_of
from sirl_torch._base.inference import outside_inference_mode
from sirl_torch.algorithms.algorithm import Algorithm, FitOptions
from sirl_torch.algorithms.auto import named_algorithm
from sirl_torch.algorithms.optimizers.optimizers import Optimizer
from sirl_torch.checks.check import Check
from sirl_torch.checks.criteria import Criteria
from sirl_torch.identification.ode.identifier import Identifier, identifier_of
from sirl_torch.nn.presets import Networks
from sirl_torch.problems.problem import Problem
from sirl_torch.reporting.callback import Callback
from sirl_torch.reporting.progress_bar import with_progress
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.settings import settings_of
from sirl_torch.sources.signals import RandomSteps, as_exploration
from sirl_torch.sources.trajectories import Trajectories


@outside_inference_mode()
@torch.no_grad()
def fit(
    problem: Problem,
    data: Trajectories | Sequence[Trajectories] | None = None,
    *,
    networks: Networks = "quadratic",
    algorithm: Algorithm | str = "auto",
    optimizer: Optimizer | None = None,
    rounds: int | None = None,
    episodes: int | None = None,
    exploration: Any = None,
    window: float | None = None,
    duration: float | None = None,
    verdict_duration: float | None = None,
    period: float | None = None,
    continuation: bool = True,
    crease: float | None = None,
    instruments: bool | None = None,
    model: Identifier | nn.Module | str | None = None,
    seed: int = 0,
    checks: Sequence[Check] = (),
    criteria: Criteria | None = None,
    callbacks: Sequence[Callback] = (),
    progress: bool = True,
) -> Result:
    """Learn from trajectories of any policy, with no stabilising start.

    Each further round collects under the policy so far and fits again. With `rounds=None` there is
    one round on given data, and otherwise as many as help. The best round is the result; for deep
    networks the linear controller from which they start competes too.

    `result.algorithm` says which algorithm ran, and why. An `optimizer` takes the steps of
    "growth", also for networks that could be solved exactly; its default is Levenberg-Marquardt.

    `continuation=False` starts from the networks' own weights, for those that are already near the
    answer. If an exact solve fails from there, it falls back to a full continuation from zero
    weights. Positive residuals above `crease` (0.02 of the cost) count only logarithmically in a
    deep fit, so that the value may have a kink. On logs, `window` and `instruments` override
    what is chosen from the data.

    With `period`, the controller is the best one that holds its output for so many seconds. For a
    log, that one and any on outputs are linear, and are designed on an identified model.

    Args:
        problem: The problem.
        data: From `collect`, `read_log` or your own arrays, or a list of such runs. None collects
            from the plant.
        networks: A preset's name, a (critic, actor) pair, or a function of (problem, seed=...) that
            makes one. They are copied.
        algorithm: "auto", "exact", "growth", "value_iteration", or an `Algorithm`.
        optimizer: None suits the networks.
        rounds: Of collecting and fitting.
        episodes: In each round.
        exploration: An `Exploration`, or any function of time.
        window: The paper's T, in seconds. None is chosen for the plant.
        duration: The budget, in seconds of plant time.
        verdict_duration: The most plant seconds that the verdict may simulate besides.
        period: Seconds for which the controller holds its output.
        continuation: Whether to start from the local solution, or a large discount.
        crease: As a share of the cost.
        instruments: Whether to use them against noise in a log.
        model: "ode" learns on a fitted ODE, and "none" never does. An `Identifier` fits that ODE.
            A module from (x, u) to dx/dt is the ODE to fit; it is copied. None fits one where deep
            networks lack plant time.
        seed: Fixes every random draw.
        checks: Further tests of the controller. They can only lower the verdict.
        criteria: The thresholds of the verdict.
        callbacks: They watch the run.
        progress: Whether to show it: as a bar on a terminal or in a notebook, and as a line now and
            then in a log.

    Returns:
        A `Result`.

    Examples:
        >>> result = sirl.fit(problem)
        >>> result.verdict, result.K.round(decimals=6).tolist()
        ('converged', [[1.0, 2.0]])
    """
    settings = settings_of({"method": "fit", **locals()})
    options = FitOptions(
        algorithm=algorithm,
        optimizer=optimizer,
        rounds=rounds,
        episodes=episodes,
        exploration=as_exploration(exploration, RandomSteps()),
        window=window,
        continuation=continuation,
        crease=crease,
        instruments=instruments,
        model=model,
        seed=seed,
    )
    request = Request.of(problem, data, Verb.FIT, period=period)
    check_supported(request)
    # These two calls only check their arguments, so that a mistake costs no plant time.
    named_algorithm(algorithm)
    identifier_of(model, problem)
    callbacks = with_progress(callbacks, progress)
    budget = budget_of("duration", duration)
    verdict_budget = budget_of("verdict_duration", verdict_duration)

    prepared = prepare(problem, request.data, period=request.period, budget=budget)
    fitting = Fitting(request, prepared, networks, options, criteria, settings)
    return fitting.result(verdict_budget, checks, callbacks)
