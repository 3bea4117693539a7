"""A fit by way of a fitted ODE: of a log, or of a simulator that has little time."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.algebra import rms
from sirl_torch._base.budget import Budget
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.algorithms.algorithm import FitOptions, Round
from sirl_torch.algorithms.auto import Route
from sirl_torch.algorithms.rounds import candidate_of
from sirl_torch.algorithms.routes import candidates_of
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.excitation import of_log
from sirl_torch.checks.gathering import on_plant
from sirl_torch.checks.on_model import ModelTests, doubt_along, ensemble_agrees
from sirl_torch.checks.stability import check_stability
from sirl_torch.identification.ode.collocation import Steps
from sirl_torch.identification.ode.model import FittedODE, own_model, prediction_error
from sirl_torch.identification.ode.source import FittedSimulator
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.candidates import Candidate, best_of
from sirl_torch.reporting.run import Run
from sirl_torch.sources.log import Log
from sirl_torch.sources.probe import probe
from sirl_torch.sources.simulator import Simulator

_STARTS, _HELD_OUT = 48, 5  # states of a log from which the loop is tried; one part in so many
_SAMPLES, _MOTION = 1500, 0.02  # steps of a simulator at a time, and the regions moved in each
_SHARE = 0.3  # of the plant time that is left, for those steps
_WIDER = 4.0  # times the region, since paths leave it
_CLOSE = 0.02  # of the usual rate: a model that misses its controller's paths by more is refitted


def best_on_ode(routes: Sequence[Route], run: Run, source: Any, options: FitOptions) -> Candidate:
    task = run.model.task
    ode = FittedODE(task.n_states, task.n_inputs)
    learn = _from_simulator if source.restarts else _from_log
    best = learn(routes, run, source, FittedSimulator(task, ode, options.seed), options)
    return replace(best, model=ode)


def _own_steps(task: ProblemTask, steps: Steps) -> Steps:
    """From deviations to the plant's own coordinates."""
    point, trim = task.problem.set_point, task.problem.trim
    return steps._replace(
        before=steps.before + point, after=steps.after + point, inputs=steps.inputs + trim
    )


def _from_log(
    routes: Sequence[Route], run: Run, log: Log, source: FittedSimulator, options: FitOptions
) -> Candidate:
    task, ode, own = log.task, source.ode, own_model(options.model, run.problem)
    steps = _own_steps(task, Steps.of(log.data, task.region.angles))
    held, x = steps.fold(_HELD_OUT // 2, _HELD_OUT), task.region.wrap(log.data.states)
    unseen = steps.select(held).thinned(_SAMPLES)
    predicted = ode.fit(task.problem, steps.select(~held), own).predicted(unseen)
    error = prediction_error(unseen, predicted, x.abs().amax(0).minimum(task.region.scale))
    ode.fit(task.problem, steps, own)
    inside = x[task.region.scaled_distance(x) <= 1]
    source.seen = source.begun = x = inside if len(inside) else x
    starts, excitation = x[:: 1 + len(x) // _STARTS], of_log(log)

    def assess(run: Run, found: Round) -> Candidate:
        networks = found.model.networks(found.found.weights)
        controller = task.controller(networks[1])
        stability = check_stability(source.task, controller, starts=starts)
        agrees = stability.stable and ensemble_agrees(task, ode, controller, starts[::3])
        tests = ModelTests(error, doubt_along(source, controller, stability), agrees)
        evidence = Evidence(stability=stability, excitation=excitation, on_model=tests)
        return Candidate(networks, evidence, period=task.period)

    return best_of(candidates_of(routes, run, [source], options, assess))


def _from_simulator(
    routes: Sequence[Route],
    run: Run,
    plant: Simulator,
    source: FittedSimulator,
    options: FitOptions,
) -> Candidate:
    """The verdict's trials are on the simulator, by default in the time that is left."""
    task, ode, own = plant.task, source.ode, own_model(options.model, run.problem)
    generator, scales = stream(options.seed, "samples"), probe(task)

    def sampled(x: Tensor, u: Tensor) -> Steps:
        window = min(_MOTION / scales.speed, _SHARE * task.budget.left / len(x))
        task.budget.require(window * len(x), "the steps that a model is fitted to")
        u = task.clip(u + scales.amplitude * uniform(generator, *u.shape).to(u))
        after, first = plant.held(x, u, window, 1).states[:, -1], torch.ones_like(x[:, 0]).bool()
        # Far out the rates are large, and must not drown those within the region.
        moved = task.region.scaled_distance(after - x)[:, None]
        weights = (moved.nanmedian() / moved).clamp_max(1).nan_to_num(1.0)
        steps = Steps(x, after, u, torch.full_like(moved, window), first, weights)
        return _own_steps(task, steps).select(moved[:, 0] < 1)

    source.seen = source.begun = x = plant.starts(_SAMPLES, generator)
    x = task.admissible(x * _WIDER ** uniform(generator, len(x), 1).clamp_min(0).to(x))
    steps = sampled(x, x.new_zeros(len(x), task.n_inputs))
    ode.fit(task.problem, steps, own)
    asked, assess = run.model, partial(candidate_of, budget=Budget())  # rounds compare on the model
    best = best_of(candidates_of(routes, run, [source], options, assess))
    returns = best.evidence.returns
    if returns is not None and len(x := returns.visited(_SAMPLES)) and not run.interrupted:
        more = sampled(x, task.constrain(best.networks[1](x), x))
        misses = rms(more.weights * more.residuals(ode), 0)
        if (misses > _CLOSE * more.usual_rate.maximum(ode.usual_rate)).any():
            run.use(asked)
            ode.fit(task.problem, Steps(*map(torch.cat, zip(steps, more, strict=True))), own)
            best = best_of(candidates_of(routes, run, [source], options, assess))
    if run.verdict_budget.limit == math.inf:
        run.verdict_budget = Budget(task.budget.left)
    evidence = on_plant(
        replace(task, budget=run.verdict_budget), *best.networks, best.evidence.excitation
    )
    tried = 0 if evidence.returns is None else len(evidence.returns.returned)
    note = (
        f"The verdict is from the simulator itself, with {tried} rollouts from the region's edge."
    )
    return replace(best, evidence=evidence, notes=[*best.notes, note])
