"""From a problem to its task: completed from the data, and with the means to keep its limits."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from sirl_torch._api.operating_point import at_operating_point
from sirl_torch._base.algebra import rms
from sirl_torch._base.budget import Budget
from sirl_torch._base.errors import InputError
from sirl_torch.identification.linear.safety_design import design_safety_filter
from sirl_torch.identification.linear.windows import measured_model
from sirl_torch.problems.games.disturbances import disturbance_names
from sirl_torch.problems.limits import BarrierCost
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.adapting import with_names_of, with_span_of
from sirl_torch.sources.cleaning import cleaned
from sirl_torch.sources.trajectories import Trajectories

# The safety filter's model is measured in this share of the region, since no filter acts yet.
_UNFILTERED_SHARE = 0.8
# A logged disturbance counts as constant if it varies by less than this share of its mean.
_CONSTANT_SHARE = 1e-12


class Prepared(NamedTuple):
    """A task, with its data in deviations from the set point, and notes for the result."""

    task: ProblemTask
    data: Trajectories | None = None
    notes: Sequence[str] = ()


def prepare(
    problem: Problem,
    data: Trajectories | None = None,
    *,
    period: float | None = None,
    budget: Budget | None = None,
) -> Prepared:
    """The one place where data enter, and trim, region, barrier and safety filter are settled."""
    budget = budget or Budget()
    notes: list[str] = []
    if data is None:
        problem.check_trim()
    else:
        problem = with_names_of(problem, data)
        seconds_logged = data.seconds
        data, notes = cleaned(data, problem)
        problem = with_span_of(problem, data)
        if data.n_disturbances and not problem.n_disturbances:
            problem, data = _with_logged_disturbances(problem, data)
        if problem.plant is None:
            problem, notes_on_trim = at_operating_point(problem, data)
            notes += notes_on_trim
        data = data.shifted(-problem.set_point, -problem.trim)
        budget.spend(seconds_logged)
    task = ProblemTask.of(problem, period=period, budget=budget)
    return Prepared(_with_state_limits(task), data, notes)


def _with_logged_disturbances(problem: Problem, data: Trajectories) -> tuple[Problem, Trajectories]:
    """The problem with the log's disturbances as inputs, and the log with their means taken out."""
    if problem.plant is not None or not data.whole_state:
        raise InputError("data.disturbances", "need data.states, and a problem with no plant")
    n_controls = problem.n_inputs
    means = data.inputs.mean(0)
    means[:n_controls] = 0
    data = data.shifted(0 * problem.set_point, -means.to(problem.dtype_and_device))
    sizes = rms(data.inputs[:, n_controls:], 0)
    varies = sizes > _CONSTANT_SHARE * means[n_controls:].abs()
    if not varies.all():
        raise InputError("data.disturbances", "one of them never changes; leave it out")
    return problem.with_measured(disturbance_names(len(sizes)), sizes), data


def _with_state_limits(task: ProblemTask) -> ProblemTask:
    """The task with the barrier in its cost and with its safety filter, if it has state limits."""
    if task.state_limits is None:
        return task
    safety_filter = None
    if task.problem.safety_filter:
        trim_is_on_a_limit = task.input_limits is not None and bool((task.input_limits == 0).any())
        if trim_is_on_a_limit:
            raise InputError("input_limits", "a safety filter needs room on both sides of the trim")
        safety_filter = design_safety_filter(measured_model(task, _UNFILTERED_SHARE), task)

    cost = BarrierCost(task.control_cost, task.state_limits, task.region)
    problem = task.problem.changed(cost=cost)
    task = replace(task, problem=problem, cost=cost, safety_filter=safety_filter)
    if task.attenuation is None:
        return task
    # The barrier was added to the controls' cost, so the disturbance's term is put back.
    return task.at_level(task.attenuation)
