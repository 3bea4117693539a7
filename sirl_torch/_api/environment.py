"""`learn_environment`: learning in a Gymnasium environment."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from sirl_torch._api.request import Request, Verb, check_supported
from sirl_torch._base.checks import count, positive_or_none
from sirl_torch._base.errors import InputError
from sirl_torch._base.inference import outside_inference_mode
from sirl_torch.algorithms.algorithm import Algorithm, FitOptions
from sirl_torch.algorithms.auto import learns_by_episodes
from sirl_torch.checks.check import Check
from sirl_torch.checks.criteria import Criteria
from sirl_torch.identification.learning.nearby import learn_near_set_point
from sirl_torch.identification.learning.observed import FAR_ANGLE, Observed
from sirl_torch.identification.learning.rehearsal import Rehearsal
from sirl_torch.identification.learning.rig import learn_by_episodes
from sirl_torch.identification.learning.stored import StepKeeper, StoredRun
from sirl_torch.identification.ode.identifier import Identifier
from sirl_torch.nn.presets import Networks
from sirl_torch.problems.problem import Problem
from sirl_torch.reporting.callback import Callback
from sirl_torch.reporting.progress_bar import with_progress
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.settings import settings_of
from sirl_torch.sources.environment import (
    Environment,
    environment_problem,
    open_environment,
    within_action_bounds,
)
from sirl_torch.sources.random_inputs import half_range, input_span


@outside_inference_mode()
@torch.no_grad()
def learn_environment(
    environment: Any,
    problem: Problem | None = None,
    *,
    steps: int = 1000,
    networks: Networks | None = None,
    algorithm: Algorithm | str = "auto",
    amplitude: float | None = None,
    time_step: float | None = None,
    model: Identifier | nn.Module | str | None = None,
    resume: Result | None = None,
    seed: int = 0,
    checks: Sequence[Check] = (),
    criteria: Criteria | None = None,
    callbacks: Sequence[Callback] = (),
    progress: bool = True,
) -> Result:
    """Learn in an environment, by its `reset` and `step` alone.

    The state is found in the observation, which may hold angles as sine and cosine, and further
    entries. Where episodes start near the set point, the LQR of a linear model keeps the plant up
    while the steps for a model-free fit are collected; the better of the two is the result. Where
    they start far from it, episodes alternate with fitting an ODE and value iteration on that.
    Either controller is tried in the environment.

    The input is made safe before anything is computed, returned or raised: by one step under the
    problem's trim, or under zero if it has none, or else by a reset. A bad reading stops the run.
    After Ctrl-C only that one step is taken. A `RunFolder` stores every step, however the run ends.

    Args:
        environment: Or its id. Actions and observations must be flat boxes.
        problem: With no plant. Its cost and set point are on the observation, and the reward is
            never read. By default the cost is x'x + u'u. Exploration keeps to its region,
            if it has one, and all inputs keep to its limits and to the action space.
        steps: The most steps to take, with the trial and those that make the input safe.
        networks: As for `fit`, on the state that was found. By default quadratic ones near the set
            point, and "mlp" far from it.
        algorithm: As for `fit`.
        amplitude: The exploration's largest size, as a share of half the input's range. By default
            0.1, and 1 for the random inputs of the route of episodes.
        time_step: In seconds, where the environment has no `dt`.
        model: "ode" takes the route of episodes wherever they start, and "none" never does. A
            module from (x, u) to dx/dt, on the state that was found, is the ODE to fit, and an
            `Identifier` fits one.
        resume: A run under the same problem to go on from, from `load`. Its steps count toward
            `steps`.
        seed: Of the environment, the exploration and the networks.
        checks: Further tests of the controller. They can only lower the verdict.
        criteria: The thresholds of the verdict.
        callbacks: They watch the fit.
        progress: Whether to show it: as a bar on a terminal or in a notebook, and as a line now and
            then in a log.

    Returns:
        A result whose actor maps observations (..., n) to actions (..., m).

    Examples:
        >>> result = sirl.learn_environment("InvertedPendulum-v5", steps=500)
    """
    arguments = {"method": "environment", **locals()}
    is_opened_here = isinstance(environment, str)
    environment = open_environment(environment)
    try:
        asked = _checked_problem(problem or environment_problem(environment), environment)
        problem = within_action_bounds(asked, environment)
        if problem.trim_given:
            problem.check_trim()
        # Wide bounds of the action space are no reason to explore more than the problem calls for.
        span = input_span(asked).minimum(half_range(problem))
        steps = count("gymnasium.steps", steps, least=100, most=10_000_000)
        amplitude = positive_or_none("gymnasium.amplitude", amplitude)
        options = FitOptions(algorithm=algorithm, model=model, seed=count("seed", seed, least=0))

        source = Environment(environment, problem, time_step, options.seed)
        callbacks = with_progress(callbacks, progress)
        # An environment changes as it runs, so it is known by its name alone.
        settings = settings_of(arguments | {"environment": _name_of(environment)})
        keeper = StepKeeper(source, options.seed, checks, criteria, callbacks, settings)
        stored = _taken_over(resume, source)
        rehearsal = Rehearsal(networks, options, checks, source.budget)
        stand_ins = rehearsal.before_first_step(problem, resumes=stored is not None)

        with keeper.keeping(stand_ins):
            # The first steps find the state in the observation, and show where episodes start.
            first_steps = None if stored is None else stored.first_steps
            rig = Observed(source, span, amplitude, steps, first_steps)
            starts_far = rig.starts_far(FAR_ANGLE)
            by_episodes = learns_by_episodes(model, starts_far, resumes=stored is not None)
            rehearsal.on(rig.problem_over(rig.data), by_episodes=by_episodes)

            networks = rehearsal.networks_for(by_episodes=by_episodes)
            if not by_episodes:
                return learn_near_set_point(rig, networks, options, keeper)
            return learn_by_episodes(
                rig, networks, options, keeper, stored=stored, trim_given=problem.trim_given
            )
    finally:
        if is_opened_here:
            environment.close()


def _name_of(environment: Any) -> str:
    specification = getattr(environment, "spec", None)
    return getattr(specification, "id", type(environment).__name__)


def _checked_problem(problem: Problem, environment: Any) -> Problem:
    check_supported(Request.of(problem, None, Verb.ENVIRONMENT))
    sizes = environment.observation_space.shape + environment.action_space.shape
    if sizes != (problem.n_states, problem.n_inputs):
        raise InputError("problem", f"must have the environment's {sizes} states and inputs")
    return problem


def _taken_over(resume: Result | None, source: Environment) -> StoredRun | None:
    """Hand the steps of `resume` to the rig. Give that run, if it has a learner to go on with."""
    if resume is None:
        return None
    stored = StoredRun.of(resume, source)
    stored.hand_steps_to(source)
    return stored if stored.has_learner else None
