"""`fit`: off-policy batch learning."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from sirl_torch._base.checks import positive
from sirl_torch._base.errors import InputError
from sirl_torch._batch.solver import FitOptions
from sirl_torch._bellman.model import Model
from sirl_torch._bellman.trajectories import Trajectories
from sirl_torch._control.controller import local_cost
from sirl_torch._models.log_models import LogModels
from sirl_torch._networks.linear import is_linear
from sirl_torch._networks.presets import Networks, resolve_networks
from sirl_torch._optimize.optimizers import Optimizer
from sirl_torch._problems.problem import Problem
from sirl_torch._runs.candidates import Candidate, best_of
from sirl_torch._runs.levels import at_least_level
from sirl_torch._runs.model_based import model_based_candidates
from sirl_torch._runs.model_free import model_free_candidates
from sirl_torch._runs.prepare import adapted_to, at_operating_point, guarded, with_disturbances
from sirl_torch._runs.result import Result
from sirl_torch._runs.run import Callback, Run, check_problem, refuse_kinds
from sirl_torch._simulation.exploration import RandomSteps, as_exploration
from sirl_torch._sources.log import Log
from sirl_torch._sources.simulator import Simulator
from sirl_torch._sources.source import Collected, Source


@torch.no_grad()
def fit(
    problem: Problem,
    data: Trajectories | None = None,
    *,
    networks: Networks = "quadratic",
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
    seed: int = 0,
    callbacks: Sequence[Callback] = (),
) -> Result:
    """Learn from trajectories of any policy, with no stabilising start.

    Each further round collects under the policy so far and fits again. With `rounds=None` there is
    one round on given data, and otherwise as many as help. The best round is the result; for deep
    networks the linear controller from which they start competes too.

    `optimizer` defaults to exact solves for networks that are linear in their weights, and to
    Levenberg-Marquardt otherwise. `continuation=False` starts from the networks' own weights, for
    those that are already near the answer. Positive residuals above `crease` (0.02 of the cost)
    count only logarithmically in a deep fit, so that the value may have a crease.
    On logs, `window` and `instruments` override what is chosen from the data.

    With `period`, the controller is the best one that holds its output for so many seconds. For a
    log, that one and any on outputs are linear, and are designed on an identified model.

    Args:
        problem: The problem.
        data: From `collect`, `read_log` or your own arrays. None collects from the plant.
        networks: A preset's name, a (critic, actor) pair, or a function of (problem, seed=...) that
            makes one. They are copied.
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
        seed: Fixes every random draw.
        callbacks: They watch the run.

    Returns:
        A `Result`.

    Examples:
        >>> result = sirl.fit(problem)
        >>> result.verdict, result.K.round(decimals=6).tolist()
        ('converged', [[1.0, 2.0]])
    """
    options = FitOptions(
        optimizer=optimizer,
        rounds=rounds,
        episodes=episodes,
        exploration=as_exploration(exploration, RandomSteps()),
        window=window,
        duration=duration,
        continuation=continuation,
        crease=crease,
        instruments=instruments,
        seed=seed,
    )
    problem, data, notes = _posed(problem, data, period)
    problem, spent = guarded(problem)
    if problem.attenuation == "auto":

        def attempt(game: Problem) -> Result:
            return _fit(game, data, networks, options, (), verdict_duration, [], 0.0)

        problem, spent, notes = at_least_level(problem, attempt)
    return _fit(problem, data, networks, options, callbacks, verdict_duration, notes, spent)


def _fit(
    problem: Problem,
    data: Trajectories | None,
    networks: Networks,
    options: FitOptions,
    callbacks: Sequence[Callback],
    verdict_duration: float | None,
    notes: list[str],
    spent: float,
) -> Result:
    """`notes` and `spent`, in plant time, are from posing the problem."""
    sources = sources_of(problem, data, options)
    log = sources[0] if isinstance(sources[0], Log) else None
    models = None if log is None else LogModels(log.data)
    run = fit_run(problem, networks, options.seed, callbacks, verdict_duration)
    if log and models and (problem.period or not models.whole_state):
        _refuse_unused(run, options)
        candidates = model_based_candidates(log, models)
    else:
        candidates = model_free_candidates(run, sources, options, models)
    with run.started():
        best = best_of(list(candidates))
    seconds = spent + sum(source.seconds for source in sources)
    return conclude(run, replace(best, notes=[*best.notes, *notes]), sources, seconds)


def _posed(
    problem: Problem, data: Trajectories | None, period: float | None
) -> tuple[Problem, Trajectories | None, list[str]]:
    check_problem(problem, for_fit=True)
    problem = copy.copy(problem) if data is None else adapted_to(problem, data)
    if period is not None or problem.track:
        refuse_kinds(problem, "a sampled or tracking controller")
    if data is not None:
        games = () if problem.plant is None else ("attenuation", "players")
        refuse_kinds(problem, "a fit to given data", allowed=games if data.steps_per_window else ())
        if data.n_disturbances and not problem.n_disturbances:
            problem, data = with_disturbances(problem, data)
        if not data.whole_state and local_cost(problem)[2].any():
            raise InputError("problem.N", "needs data.states; leave it out with data.outputs")
    if period is not None:
        # What is known of the optimum holds for a continuous-time law.
        problem.period, problem.optimum = positive("period", period), None
    if data is not None and problem.plant is None:
        problem.optimum = problem.optimum if data.whole_state else None
        problem, notes = at_operating_point(problem, data)
        return problem, data, notes
    if problem.track and period is None:
        raise InputError("period", "is needed for integral action; give the controller's seconds")
    if period is not None and data is not None and data.steps_per_window:
        raise InputError("period", "needs inputs that are held that long; let fit collect the data")
    return problem, data, []


def _refuse_unused(run: Run, options: FitOptions) -> None:
    """A model of a log gives a linear controller in one step."""
    names = ("optimizer", "rounds", "episodes", "window", "crease", "instruments")
    given = [name for name in names if getattr(options, name) is not None]
    for name in ["networks"] * (not is_linear(run.model.actor)) + given:
        raise InputError(name, "has no effect on a log with data.outputs or period; leave it out")
    run.method = "identifier"


def sources_of(problem: Problem, data: Trajectories | None, options: FitOptions) -> list[Source]:
    """The given data, and then the plant if it is to be run. All are in deviations."""
    own, sources = problem.for_learners(), list[Source]()
    if data is not None:
        data = data.shifted(-problem.set_point, -problem.trim)
        exact = data.steps_per_window and problem.plant is not None
        sources.append(Collected(data) if exact else Log(own, data))
    if data is None or (options.rounds or 1) > 1:
        budget = options.duration and options.duration - sum(s.seconds for s in sources)
        sources.append(
            Simulator(
                own, options.exploration, window=options.window, budget=budget, seed=options.seed
            )
        )
    return sources


def fit_run(
    problem: Problem,
    networks: Networks,
    seed: int,
    callbacks: Sequence[Callback],
    verdict_duration: float | None = None,
) -> Run:
    model = Model(problem.for_learners(), *resolve_networks(networks, problem, seed))
    return Run(
        problem, model, callbacks, method="fit", seeds=[seed], verdict_duration=verdict_duration
    )


def conclude(
    run: Run, best: Candidate, sources: Sequence[Source], seconds: float, **facts: Any
) -> Result:
    result = run.result(
        0,
        replace(best, notes=[*(note for s in sources for note in s.notes), *best.notes]),
        plant_seconds=seconds,
        peak_state=max(source.peak for source in sources),
        interrupted=run.interrupted,
        **facts,
    )
    run.finish([result])
    return result
