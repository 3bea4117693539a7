"""`learn_environment`: learning in a Gymnasium environment."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from sirl_torch._api.request import Request, Verb, check_supported
from sirl_torch._base.algebra import as_array
from sirl_torch._base.checks import count, positive
from sirl_torch._base.errors import InputError
from sirl_torch.algorithms.algorithm import FitOptions
from sirl_torch.algorithms.auto import FIRST_POLICY, plan
from sirl_torch.algorithms.routes import candidates_of, planned_run
from sirl_torch.checks.check import Check
from sirl_torch.checks.criteria import Criteria
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.excitation import of_log
from sirl_torch.checks.log_stability import try_on_log
from sirl_torch.control.linear.design import state_feedback
from sirl_torch.identification.learning.observed import FAR_ANGLE, Observed
from sirl_torch.identification.learning.rig import by_episodes, stored_episodes
from sirl_torch.identification.linear.log_models import models_of
from sirl_torch.identification.linear.windows import fit_linear_model
from sirl_torch.identification.ode.model import own_model
from sirl_torch.nn.presets import Networks, networks_of_gain
from sirl_torch.problems.networks import networks_to_learn
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.candidates import Candidate, best_of
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run import Callback, Run
from sirl_torch.sources.environment import Environment, environment_problem, open_environment
from sirl_torch.sources.log import Log
from sirl_torch.sources.trajectories import Trajectories
from sirl_torch.sources.windows import cut_windows, window_starts


@torch.no_grad()
def learn_environment(
    environment: Any,
    problem: Problem | None = None,
    *,
    steps: int = 1000,
    networks: Networks | None = None,
    amplitude: float = 0.1,
    time_step: float | None = None,
    model: nn.Module | str | None = None,
    resume: Result | None = None,
    seed: int = 0,
    checks: Sequence[Check] = (),
    criteria: Criteria | None = None,
    callbacks: Sequence[Callback] = (),
) -> Result:
    """Learn in an environment, by its `reset` and `step` alone.

    The state is found in the observation, which may hold angles as sine and cosine, and further
    entries. Where episodes start near the set point, the LQR of a linear model keeps the plant up
    while the steps for a model-free fit are collected; the better of the two is the result. Where
    they start far from it, episodes alternate with fitting an ODE and value iteration on that.
    Either controller is tried in the environment.

    Args:
        environment: Or its id. Actions and observations must be flat boxes.
        problem: With no plant. Its cost and set point are on the observation, and the reward is
            never read. By default the cost is x'x + u'u.
        steps: The most steps to take, the trial included.
        networks: As for `fit`, on the state that was found. By default quadratic ones near the set
            point, and "mlp" far from it.
        amplitude: The exploration's share of the action range, near the set point.
        time_step: In seconds, where the environment has no `dt`.
        model: "ode" takes the route of episodes wherever they start, and "none" never does. A
            module from (x, u) to dx/dt, on the state that was found, is the ODE to fit.
        resume: A run of episodes to go on from, from `load`. Its steps count toward `steps`.
        seed: Of the environment, the exploration and the networks.
        checks: Further tests of the controller. They can only lower the verdict.
        criteria: The thresholds of the verdict.
        callbacks: They watch the fit.

    Returns:
        A result whose actor maps observations (..., n) to actions (..., m).

    Examples:
        >>> result = sirl.learn_environment("InvertedPendulum-v5", steps=500)
    """
    own = isinstance(environment, str)
    environment = open_environment(environment)
    try:
        problem = problem or environment_problem(environment)
        check_supported(Request.of(problem, None, Verb.ENVIRONMENT))
        if problem.trim_given:
            problem.check_trim()
        sizes = environment.observation_space.shape + environment.action_space.shape
        if sizes != (problem.n_states, problem.n_inputs):
            raise InputError("problem", f"must have the environment's {sizes} states and inputs")
        source = Environment(environment, problem, time_step, seed)
        steps = count("gymnasium.steps", steps, least=100, most=10_000_000)
        stored, first = (None, None) if resume is None else stored_episodes(resume, source.step)
        if not isinstance(model, nn.Module):
            own_model(model, problem)
        world = Observed(source, positive("gymnasium.amplitude", amplitude), steps, first)
        if stored or (world.starts_far(FAR_ANGLE) if model is None else model != "none"):
            options, given = FitOptions(seed=source.seed, model=model), problem.trim_given
            return by_episodes(
                world, networks or "mlp", options, callbacks, stored, trim_given=given
            )
        return _from_nearby(world, networks or "quadratic", callbacks)
    finally:
        if own:
            environment.close()


def _from_nearby(world: Observed, networks: Networks, callbacks: Sequence[Callback]) -> Result:
    tenth, options = world.steps // 10, FitOptions(seed=world.source.seed, model="none")
    for length in (tenth // 2, tenth - tenth // 2, world.steps - 3 * tenth):
        design = _regulator(world, world.seen)
        gain = world.idle_gain if design is None else design[1]
        data, falls = world.run(functools.partial(linear, weight=-gain), world.share, length)
    # Falls take the state far out, where a quadratic critic is at its worst.
    data = data if falls < 0.02 * len(data) else world.seen
    log = Log(ProblemTask.of(world.problem_over(data), budget=world.source.budget), data)
    log.notes.append("The LQR of a linear model gave the policy under which the steps were taken.")
    model = networks_to_learn(log.task, networks, options.seed)
    routes = plan({"log"}, model, options)
    run = planned_run(routes, model, options.seed, callbacks=callbacks)
    with run.started():
        candidates = candidates_of(routes, run, [log], options)
        if (design := _regulator(world, data)) is not None:
            candidates.append(_on_log(design, log))
        best = _tried(best_of(candidates), world, run, tenth)
    return run.conclude(world.handed_over(best), [log])


def _regulator(world: Observed, data: Trajectories) -> tuple[Tensor, Tensor] | None:
    """P and K of the sampled LQR of a linear model of the data."""
    step, like = float(data.steps().median()), data.states
    model = fit_linear_model(cut_windows(data, window_starts(data.first, 1, 1), 1)).sampled(step)
    try:
        design = state_feedback(model, ProblemTask.of(world.problem_over(data)).lq_weights, step)
    except ValueError:
        return None
    return torch.tensor(design.P).to(like), torch.tensor(design.K).to(like)


def _on_log(design: tuple[Tensor, Tensor], log: Log) -> Candidate:
    gain, models = as_array(design[1]), models_of(log)
    stability, tests = try_on_log(models, log.task.lq_weights, gain, period=models.period)
    return Candidate(
        networks_of_gain(*design),
        Evidence(stability=stability, excitation=of_log(log), log=tests),
        method=FIRST_POLICY.described(log.task),
        stands_in=True,
        period=models.period,
    )


def _tried(candidate: Candidate, world: Observed, run: Run, steps: int) -> Candidate:
    """With the evidence of a trial in the environment, which can only speak against it."""
    episodes, falls = world.trial(candidate.networks[1], steps)
    stability, region = candidate.evidence.stability, run.problem.region
    longest, lost = max(map(len, episodes)), falls
    for x in episodes:
        if 2 * len(x) >= longest:  # the budget may cut the last one short
            reach, angles = region.scaled_distance(x), x[-1, world.angles].abs()
            lost += bool(reach[-1] > max(1.0, float(reach[0])) or (angles > FAR_ANGLE).any())
    if not (stability and stability.stable and lost):
        return candidate
    evidence = candidate.evidence.failing(
        f"in a trial of {steps} steps an episode ended in a fall, or the state stayed away",
        "take more steps, or raise R so that the gain suits the time step",
    )
    return replace(candidate, evidence=evidence)
