"""`learn_environment`: learning in a Gymnasium environment."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from sirl_torch._api.request import Request, Verb, check_supported
from sirl_torch._base.checks import count, positive
from sirl_torch._base.errors import InputError
from sirl_torch.algorithms.algorithm import Algorithm, FitOptions
from sirl_torch.algorithms.auto import learns_by_episodes, named_algorithm
from sirl_torch.checks.check import Check
from sirl_torch.checks.criteria import Criteria
from sirl_torch.identification.learning.nearby import learn_near_set_point
from sirl_torch.identification.learning.observed import FAR_ANGLE, Observed
from sirl_torch.identification.learning.rig import StoredEpisodes, learn_by_episodes
from sirl_torch.identification.ode.identifier import Identifier, identifier_of
from sirl_torch.nn.presets import Networks
from sirl_torch.problems.problem import Problem
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run import Callback
from sirl_torch.sources.environment import Environment, environment_problem, open_environment


@torch.no_grad()
def learn_environment(
    environment: Any,
    problem: Problem | None = None,
    *,
    steps: int = 1000,
    networks: Networks | None = None,
    algorithm: Algorithm | str = "auto",
    amplitude: float = 0.1,
    time_step: float | None = None,
    model: Identifier | nn.Module | str | None = None,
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
        algorithm: As for `fit`.
        amplitude: The exploration's share of the action range, near the set point.
        time_step: In seconds, where the environment has no `dt`.
        model: "ode" takes the route of episodes wherever they start, and "none" never does. A
            module from (x, u) to dx/dt, on the state that was found, is the ODE to fit, and an
            `Identifier` fits one.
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
    is_opened_here = isinstance(environment, str)
    environment = open_environment(environment)
    try:
        problem = _checked_problem(problem or environment_problem(environment), environment)
        source = Environment(environment, problem, time_step, seed)
        steps = count("gymnasium.steps", steps, least=100, most=10_000_000)
        amplitude = positive("gymnasium.amplitude", amplitude)
        stored = None if resume is None else StoredEpisodes.of(resume, source.step)
        options = FitOptions(algorithm=algorithm, model=model, seed=source.seed)
        # These calls only check their arguments, so that a mistake costs no step. A module takes
        # the state that is still to be found, so it is checked later.
        named_algorithm(algorithm)
        if not isinstance(model, nn.Module):
            identifier_of(model, problem)

        # The first steps find the state in the observation, and show where episodes start.
        rig = Observed(source, amplitude, steps, None if stored is None else stored.first_steps)
        if learns_by_episodes(model, rig.starts_far(FAR_ANGLE), resumes=stored is not None):
            return learn_by_episodes(
                rig,
                networks or "mlp",
                options,
                stored=stored,
                trim_given=problem.trim_given,
                checks=checks,
                criteria=criteria,
                callbacks=callbacks,
            )
        return learn_near_set_point(
            rig,
            networks or "quadratic",
            options,
            checks=checks,
            criteria=criteria,
            callbacks=callbacks,
        )
    finally:
        if is_opened_here:
            environment.close()


def _checked_problem(problem: Problem, environment: Any) -> Problem:
    check_supported(Request.of(problem, None, Verb.ENVIRONMENT))
    if problem.trim_given:
        problem.check_trim()
    sizes = environment.observation_space.shape + environment.action_space.shape
    if sizes != (problem.n_states, problem.n_inputs):
        raise InputError("problem", f"must have the environment's {sizes} states and inputs")
    return problem
