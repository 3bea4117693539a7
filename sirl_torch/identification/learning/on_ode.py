"""`fit` by way of a fitted ODE: of a log, or of a simulator that has little time."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from sirl_torch._base.algebra import rms
from sirl_torch._base.budget import Budget
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.algorithms.algorithm import Solution, as_simulator
from sirl_torch.algorithms.candidate import SolutionTest
from sirl_torch.algorithms.rounds import PlanRunner
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.excitation import of_log
from sirl_torch.checks.gathering import on_plant
from sirl_torch.checks.on_data import measure_on_data
from sirl_torch.checks.on_model import (
    negativity_at,
    sizes_for_prediction,
    states_to_start_from,
    try_on_ode,
)
from sirl_torch.identification.learning.surrogate import Surrogate
from sirl_torch.identification.ode.collocation import Steps
from sirl_torch.identification.ode.model import error_beyond_noise
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.reporting.candidates import Candidate
from sirl_torch.sources.log import Log
from sirl_torch.sources.probe import probe
from sirl_torch.sources.simulator import Simulator
from sirl_torch.sources.source import Source

# One part of a log in this many is held out, to measure the model's predictions.
_FOLDS = 5
# A simulator is run for this many single steps at a time, and so many of a log's are predicted.
_STEPS = 1500
# In each step the fastest state moves this share of the region.
_MOTION = 0.02
# Those steps may take this share of the plant time that is left.
_BUDGET_SHARE = 0.3
# They start up to this many regions out, since the controller's paths leave the region.
_WIDER = 4.0
# A model that misses its controller's paths by more than this share of the usual dx/dt is refitted.
_LARGEST_MISS = 0.02


def best_on_ode(runner: PlanRunner, source: Source) -> Candidate:
    """Fit an ODE to what the source gives, and run the plan on that."""
    surrogate = Surrogate(runner.networks.task, runner.options)
    if isinstance(source, Log):
        best = _from_log(runner, source, surrogate)
    else:
        best = _from_simulator(runner, as_simulator(source), surrogate)
    return replace(best, model=surrogate.ode)


def _from_log(runner: PlanRunner, log: Log, surrogate: Surrogate) -> Candidate:
    """With no plant to try them on, the controllers are tested on the model and its ensemble."""
    task = log.task
    logged = surrogate.in_plant_coordinates(Steps.of(log.data, task.region.angles))
    steps = surrogate.study(logged)
    error = _held_out_error(surrogate, steps, sizes_for_prediction(task, log.data.states))
    surrogate.fit_at_rest(steps)

    visited = states_to_start_from(task, log.data.states)
    surrogate.learn_around(visited, visited)
    excitation = of_log(log)

    def test(networks: ProblemActorCritic, solution: Solution, source: Source) -> Candidate:
        critic, actor = networks.networks(solution.weights)
        controller = task.controller(actor)
        stability, tests = try_on_ode(task, surrogate.ode, controller, visited, error)
        evidence = Evidence(
            stability=stability,
            excitation=excitation,
            on_model=replace(tests, negativity=negativity_at(critic, visited)),
            data=measure_on_data(task, log.data, controller, surrogate.ode),
        )
        return Candidate((critic, actor), evidence, period=task.period)

    return runner.best([surrogate.simulator], test)


def _held_out_error(surrogate: Surrogate, steps: Steps, state_sizes: Tensor) -> float:
    """How well a model of most of the steps predicts the others."""
    is_held_out = steps.fold(_FOLDS // 2, _FOLDS)
    surrogate.fit_at_rest(steps.select(~is_held_out))
    unseen = steps.select(is_held_out).thinned(_STEPS)
    return error_beyond_noise(surrogate.ode, unseen, state_sizes)


def _from_simulator(runner: PlanRunner, plant: Simulator, surrogate: Surrogate) -> Candidate:
    """The rounds are compared on the model, and the best one is judged on the simulator itself."""
    sampler = _Sampler(plant, surrogate, runner.options.seed)
    steps = sampler.over_region()
    surrogate.fit_at_rest(steps)
    test_on_model = SolutionTest(runner.run, Budget())
    best = runner.best([surrogate.simulator], test_on_model)

    # If the model is poor where the controller goes, it gets steps from there and one more solve.
    on_paths = None if runner.run.interrupted else sampler.along_paths(best)
    if on_paths is not None and _misses(surrogate, on_paths):
        surrogate.fit_at_rest(Steps(*map(torch.cat, zip(steps, on_paths, strict=True))))
        best = runner.best([surrogate.simulator], test_on_model)
    return _judged_on_plant(best, runner, plant)


class _Sampler:
    """It takes single steps of a simulator, under random inputs, for a model to be fitted to."""

    def __init__(self, plant: Simulator, surrogate: Surrogate, seed: int) -> None:
        self.plant = plant
        self.task = plant.task
        self.surrogate = surrogate
        self.generator = stream(seed, "samples")
        self.scales = probe(self.task)

    def over_region(self) -> Steps:
        """Half start in the region, and half are moved outward."""
        x = self.plant.starts(_STEPS, self.generator)
        self.surrogate.learn_around(x, x)
        exponents = uniform(self.generator, len(x), 1).clamp_min(0).to(x)
        x = self.task.admissible(x * _WIDER**exponents)
        return self._steps_from(x, x.new_zeros(len(x), self.task.n_inputs))

    def along_paths(self, candidate: Candidate) -> Steps | None:
        """Where the candidate's rollouts on the model went, if any returned."""
        returns = candidate.evidence.returns
        if returns is None:
            return None
        x = returns.visited(_STEPS)
        if len(x) == 0:
            return None
        _, actor = candidate.networks
        return self._steps_from(x, self.task.constrain(actor(x), x))

    def _steps_from(self, x: Tensor, u: Tensor) -> Steps:
        task = self.task
        duration = min(_MOTION / self.scales.speed, _BUDGET_SHARE * task.budget.left / len(x))
        task.budget.require(duration * len(x), "the steps that a model is fitted to")
        u = task.clip(u + self.scales.amplitude * uniform(self.generator, *u.shape).to(u))
        after = self.plant.held(x, u, duration, 1).states[:, -1]

        # Far out dx/dt is large, and must not drown the steps within the region.
        moved = task.region.scaled_distance(after - x)[:, None]
        weights = (moved.nanmedian() / moved).clamp_max(1).nan_to_num(1.0)
        seconds = torch.full_like(moved, duration)
        is_first = torch.ones_like(x[:, 0]).bool()
        steps = Steps(x, after, u, seconds, is_first, weights)
        return self.surrogate.in_plant_coordinates(steps).select(moved[:, 0] < 1)


def _misses(surrogate: Surrogate, steps: Steps) -> bool:
    """Whether the model's dx/dt is clearly wrong on these steps."""
    errors = rms(steps.weights * steps.residuals(surrogate.ode), 0)
    usual = steps.usual_rate.maximum(surrogate.ode.usual_rate)
    return bool((errors > _LARGEST_MISS * usual).any())


def _judged_on_plant(best: Candidate, runner: PlanRunner, plant: Simulator) -> Candidate:
    """By default, the verdict's trials take the plant time that learning has left."""
    run = runner.run
    if run.verdict_budget.limit == math.inf:
        run.verdict_budget = Budget(plant.task.budget.left)
    task = replace(plant.task, budget=run.verdict_budget)
    critic, actor = best.networks
    evidence = on_plant(task, critic, actor, best.evidence.excitation)
    n_rollouts = 0 if evidence.returns is None else len(evidence.returns.returned)
    note = f"The verdict is from the simulator itself, with {n_rollouts} rollouts."
    return run.judged(replace(best, evidence=evidence, notes=[*best.notes, note]))
