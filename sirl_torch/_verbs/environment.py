"""`learn_environment`: learning in a Gymnasium environment."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch.nn.functional import linear

from sirl_torch._assessment.evidence import Evidence
from sirl_torch._assessment.witness import try_on_log
from sirl_torch._base.checks import count, positive
from sirl_torch._base.errors import InputError
from sirl_torch._batch.solver import FitOptions
from sirl_torch._bellman.trajectories import Trajectories
from sirl_torch._bellman.windows import cut, window_starts
from sirl_torch._identification.design import Weights
from sirl_torch._identification.linear_model import LinearModel, fit_linear_model
from sirl_torch._identification.survey import Survey
from sirl_torch._networks.presets import Networks, networks_of_gain
from sirl_torch._problems.problem import Problem
from sirl_torch._sources.environment import Environment, environment_problem, open_environment
from sirl_torch._sources.log import Log
from sirl_torch._verbs.candidates import Candidate, best_of
from sirl_torch._verbs.fit import conclude, fit_run
from sirl_torch._verbs.identifier import excitation_of
from sirl_torch._verbs.posing import adapted_to
from sirl_torch._verbs.result import Result
from sirl_torch._verbs.rounds import learned
from sirl_torch._verbs.run import Callback, check_problem, refuse_kinds


@torch.no_grad()
def learn_environment(
    environment: Any,
    problem: Problem | None = None,
    *,
    steps: int = 1000,
    networks: Networks = "quadratic",
    amplitude: float = 0.1,
    time_step: float | None = None,
    seed: int = 0,
    callbacks: Sequence[Callback] = (),
) -> Result:
    """Learn from `steps` steps of an environment, or its id, whose observation is its state.

    The cost is that of `problem` (x'x + u'u by default), never the reward. `amplitude` is the
    exploration's share of the action range. A fifth of the steps fit a linear model, whose LQR
    keeps the plant up while the rest are collected. The controller is fitted to those, model-free,
    and tried in the last tenth. If the LQR has the better verdict, it is the result, and says so.
    """
    own = isinstance(environment, str)
    environment = open_environment(environment)
    try:
        problem = problem or environment_problem(environment)
        check_problem(problem)
        refuse_kinds(problem, "learning in an environment")
        sizes = environment.observation_space.shape + environment.action_space.shape
        if sizes != (problem.n_states, problem.n_inputs):
            raise InputError("problem", f"must have the environment's {sizes} states and inputs")
        inner = environment.unwrapped
        step = time_step or getattr(inner, "dt", None) or getattr(inner, "tau", None)
        if step is None:
            raise InputError("gymnasium.time_step", "the environment has no dt; give its seconds")
        step = positive("gymnasium.time_step", step)
        source = Environment(environment, problem, step, seed, inner=time_step is None)
        steps = count("gymnasium.steps", steps, least=100, most=10_000_000)
        return _learn(
            source, steps, positive("gymnasium.amplitude", amplitude), networks, callbacks
        )
    finally:
        if own:
            environment.close()


def _learn(
    source: Environment, steps: int, share: float, networks: Networks, callbacks: Sequence[Callback]
) -> Result:
    tenth, options = steps // 10, FitOptions(seed=source.seed)
    data, model = _explore(source, share, (tenth, tenth, steps - 3 * tenth))
    problem = adapted_to(source.problem, data)
    log = Log(problem.for_learners(), data.shifted(-problem.set_point, -problem.trim))
    log.notes.append(
        f"A linear model of the first {2 * tenth} steps gave the policy under which the rest were "
        "collected."
    )
    survey, run = Survey(log.data), fit_run(problem, networks, source.seed, callbacks)
    with run.started():
        candidates = list(learned(run, [log], options, survey))
        if (design := model.lqr(problem)) is not None:
            candidates.append(_regulator(design, log, survey))
        best = _tried(best_of(candidates), source, run.model.problem, tenth)
    return conclude(run, best, [log], source.seconds)


def _explore(
    source: Environment, share: float, lengths: Sequence[int]
) -> tuple[Trajectories, LinearModel]:
    """Data to learn from, in parts that each run under the LQR of the parts before."""
    problem, limits = source.problem, source.problem.input_limits
    span = problem.natural_input() if limits is None else limits.diff(dim=-1)[:, 0] / 2
    amplitude = share * torch.where(span.isfinite(), span, problem.natural_input())
    gain, parts = span.new_zeros(problem.n_inputs, problem.n_states), []
    for length in lengths:
        data, terminations = source.run(functools.partial(linear, weight=-gain), amplitude, length)
        parts.append(data)
        seen = functools.reduce(operator.add, parts)
        centred = seen.shifted(-problem.set_point, -problem.trim)
        model = fit_linear_model(cut(centred, window_starts(centred.first, 1, 1), 1))
        design = model.lqr(problem)
        gain = gain if design is None else design[1]
    # Falls take the state far out, where a quadratic critic is at its worst.
    return data if terminations < 0.02 * len(data) else seen, model


def _regulator(design: Any, log: Log, survey: Survey) -> Candidate:
    gain = design[1].cpu().double().numpy()
    stability, tests = try_on_log(survey, Weights.of(log.problem), gain)
    return Candidate(
        networks_of_gain(*design),
        Evidence(stability=stability, excitation=excitation_of(log), log=tests),
        method="linear model and LQR",
        stands_in=True,
    )


def _tried(candidate: Candidate, source: Environment, own: Problem, steps: int) -> Candidate:
    """With the evidence of a trial in the environment, which can only speak against it."""
    trial, terminations = source.run(candidate.networks[1], 0 * own.trim, steps)
    reach = own.region.reach(trial.states - source.problem.set_point)
    stability = candidate.evidence.stability
    if not (stability and stability.stable):
        return candidate
    if not terminations and reach[-1] <= max(1.0, float(reach[0])):
        return candidate
    evidence = candidate.evidence.failing(
        f"in a trial of {steps} steps the episode ended, or the state moved away",
        "take more steps, or raise R so that the gain suits the time step",
    )
    return replace(candidate, evidence=evidence)
