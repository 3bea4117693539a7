"""The tests that the verdict runs on a controller that has only a log to be tested on."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor, nn

from sirl_torch._base.algebra import as_array
from sirl_torch._base.derivatives import gain_at_origin
from sirl_torch.checks.criteria import Criteria
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.excitation import Excitation
from sirl_torch.checks.gathering import on_plant
from sirl_torch.checks.log_cost import excess_of_state_feedback
from sirl_torch.checks.log_limits import escapes_under_limits
from sirl_torch.checks.log_stability import try_on_log
from sirl_torch.checks.on_data import measure_on_data, shows_curvature
from sirl_torch.checks.on_model import sizes_for_prediction, states_to_start_from, try_on_ode
from sirl_torch.checks.policy_error import optimality_on_log
from sirl_torch.control.controller import Controller
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.identification.linear.log_models import models_of
from sirl_torch.identification.ode.collocation import Steps
from sirl_torch.identification.ode.survey import MOST_STATES, Survey
from sirl_torch.nn.presets import Pair
from sirl_torch.nn.structure import is_linear
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.log import Log, LogWindows

# The networks are tested at about this many states of a log.
_STATES_OF_LOG = 500
# At most this many windows of a log are tested, which bounds the work.
_MOST_WINDOWS = 20_000


def on_log(
    task: ProblemTask,
    log: Log,
    networks: Pair,
    excitation: Excitation,
    sample: LogWindows,
    scatter: Tensor | None,
    memory: LinearMemory | None = None,
) -> Evidence:
    """The evidence on networks that were fitted to a log. With a plant, they are tried on that.

    Without one, `with_controller_tested` completes it.

    Args:
        task: The problem that the networks should solve.
        log: Their data.
        networks: Critic and actor, on deviations.
        excitation: What those data could show.
        sample: The windows that the networks were fitted to, the held-out ones included.
        scatter: (resamples, features, m): how the actor's weights change when the log is resampled,
            if the fit has measured that.
        memory: The matrices of the controller's integral action.
    """
    critic, actor = networks
    if task.problem.region_given:
        x = task.region.points(_STATES_OF_LOG)
    else:
        x = excitation.states[:: 1 + len(excitation.states) // _STATES_OF_LOG]
    optimality, gain_std = optimality_on_log(
        task, critic, actor, sample.thinned(_MOST_WINDOWS), x, noise=log.noise, scatter=scatter
    )
    excitation = replace(excitation, noise=log.noise)
    if task.plant is not None:
        return replace(on_plant(task, critic, actor, excitation, memory), gain_std=gain_std)

    models = models_of(log)
    weights = task.lq_weights
    gain = gain_of(actor, task)
    stability, tests = try_on_log(models, weights, gain, memory)
    if not tests.nonlinear:
        excess_cost = excess_of_state_feedback(models, weights, gain, models.period)
        tests = replace(tests, excess_cost=excess_cost)
    if tests.sampling_error is not None:
        policy_error = optimality.policy_error + tests.sampling_error
        optimality = replace(optimality, policy_error=policy_error)

    return Evidence(
        stability=stability,
        excitation=excitation,
        optimality=optimality,
        log=tests,
        gain_std=gain_std,
        # A model that is linear at the set point says nothing of a nonlinear loop further out.
        needs_lyapunov_critic=tests.nonlinear or not is_linear(actor),
    )


def with_controller_tested(
    evidence: Evidence, log: Log, controller: Controller, criteria: Criteria
) -> Evidence:
    """The evidence of a log's linear models, with the tests that every route on data gets.

    The poles on those models hold only near the set point. Input limits, a plant that is not linear
    and a poor critic each call for rollouts from further out.
    """
    task = log.task
    survey = survey_of(log) if shows_curvature(task, log.data) else None
    tests = measure_on_data(task, log.data, controller, None if survey is None else survey.ode)
    evidence = replace(evidence, data=tests)

    is_stable = evidence.stability is not None and bool(evidence.stability.stable)
    if survey is None and is_stable:
        of_whole_state = tests.of_states and not tests.hides_state
        lost, tried = escapes_under_limits(
            task, models_of(log), controller, of_whole_state=of_whole_state
        )
        if lost:
            return evidence.failing(
                f"on a model of the log, {lost} of {tried} rollouts from its states escape under "
                "the input limits",
                "widen problem.input_limits, or give a problem.region that they can hold",
            )

    if survey is None and is_stable and evidence.lacks_lyapunov_critic(criteria):
        survey = survey_of(log)
    # An ODE that lacks a state cannot say how the loop fares.
    if survey is None or tests.hides_state:
        return evidence
    if controller.period is None:
        # As on the linear models, a law in continuous time is held for the log's period.
        controller = controller.at_period(log.step, None)
    visited = states_to_start_from(task, log.data.states)
    error = survey.held_out_error(sizes_for_prediction(task, log.data.states))
    return replace(evidence, further_out=try_on_ode(task, survey.ode, controller, visited, error))


_SURVEYS: WeakKeyDictionary[Log, Survey] = WeakKeyDictionary()


def survey_of(log: Log) -> Survey | None:
    """The survey of a log of states, made once. It is None if the log suits no fitted ODE."""
    problem = log.task.problem
    if problem.n_states > MOST_STATES or models_of(log).derivative_fit is None:
        return None
    if log not in _SURVEYS:
        data = log.data.shifted(problem.set_point, problem.trim)
        _SURVEYS[log] = Survey.of(problem, Steps.of(data, problem.region.angles))
    return _SURVEYS[log]


def gain_of(actor: nn.Module, task: ProblemTask) -> np.ndarray:
    """K of the actor at the set point, (m, n). The rows of disturbances are zero."""
    gain = as_array(gain_at_origin(actor, task.origin).nan_to_num())
    gain[task.n_controls :] = 0
    return gain
