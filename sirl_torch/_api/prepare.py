"""A problem as a task: with what its data say, and with the means to keep its limits."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from sirl_torch._base.algebra import rms
from sirl_torch._base.budget import Budget
from sirl_torch._base.errors import InputError
from sirl_torch.identification.linear.log_models import models_of
from sirl_torch.identification.linear.safety_design import design_safety_filter
from sirl_torch.identification.linear.windows import measured_model
from sirl_torch.problems.limits import BarrierCost
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.adapting import adapted_to
from sirl_torch.sources.log import Log
from sirl_torch.sources.trajectories import Trajectories

# Of the region: where the filter's model is measured. Those windows have no filter yet.
_UNFILTERED = 0.8


class Prepared(NamedTuple):
    task: ProblemTask
    data: Trajectories | None = None  # in deviations
    notes: Sequence[str] = ()


def prepare(
    problem: Problem,
    data: Trajectories | None = None,
    *,
    period: float | None = None,
    budget: Budget | None = None,
) -> Prepared:
    """The one place where a run's trim, region, barrier and safety filter are settled."""
    budget, notes = budget or Budget(), list[str]()
    if data is not None:
        problem = adapted_to(problem, data)
        if data.n_disturbances and not problem.n_disturbances:
            problem, data = _with_disturbances(problem, data)
        if problem.plant is None:
            problem, notes = _at_operating_point(problem, data)
        data = data.shifted(-problem.set_point, -problem.trim)
        budget.spend(data.seconds)
    else:
        problem.check_trim()
    task = ProblemTask.of(problem, period=period, budget=budget)
    return Prepared(with_state_limits(task), data, notes)


def _with_disturbances(problem: Problem, data: Trajectories) -> tuple[Problem, Trajectories]:
    """Logged disturbances as inputs of the problem, counted from their means."""
    if problem.plant is not None or not data.whole_state:
        raise InputError("data.disturbances", "need data.states, and a problem with no plant")
    mean = data.inputs.mean(0)
    mean[: problem.n_inputs] = 0
    data = data.shifted(0 * problem.set_point, -mean.to(problem.dtype_and_device))
    sizes = rms(data.inputs[:, problem.n_inputs :], 0)
    if not bool((sizes > 1e-12 * mean[problem.n_inputs :].abs()).all()):
        raise InputError("data.disturbances", "one of them never changes; leave it out")
    return problem.with_measured([f"d{i + 1}" for i in range(len(sizes))], sizes), data


def _at_operating_point(problem: Problem, data: Trajectories) -> tuple[Problem, list[str]]:
    """For a log alone: the problem with a trim, and a note if that was estimated."""
    low, high = data.states.aminmax(dim=0)
    away = ((low > 0) | (high < 0)).nonzero()[:, 0].tolist()
    if away and not problem.set_point_given:
        spans = (f"{problem.state_names[i]} from {low[i]:.6g} to {high[i]:.6g}" for i in away)
        raise InputError(
            "problem.set_point",
            f"is not given, and the log never reaches zero: it has {', '.join(spans)}; give the "
            f"{problem.n_states} values to hold, as problem.set_point=[...]",
        )
    if problem.trim_given:
        return problem, []
    log = Log(ProblemTask.of(problem), data.shifted(-problem.set_point, -problem.trim))
    estimate, distinct = models_of(log).trim(log.task.lq_weights)
    if not distinct and problem.allows(problem.trim):
        return problem, ["The trim is 0: the log's estimate does not differ from that."]
    estimate[problem.n_controls :] = 0
    shown = ", ".join(f"{v:.6g}" for v in estimate[: problem.n_controls])
    trim = torch.tensor(estimate).to(problem.dtype_and_device)
    if not (trim.isfinite().all() and problem.allows(trim)):
        raise InputError(
            "problem.set_point",
            f"by the log, holding it takes the input [{shown}], which is not inside the limits; "
            "choose another, or give problem.trim",
        )
    return problem.with_trim(trim), [f"The trim was estimated from the log as [{shown}]."]


def with_state_limits(task: ProblemTask) -> ProblemTask:
    """The task with the barrier in its cost, and with its safety filter."""
    if task.state_limits is None:
        return task
    problem, safety_filter = task.problem, None
    if problem.safety_filter:
        if task.input_limits is not None and not task.input_limits.all():
            raise InputError("input_limits", "a safety filter needs room on both sides of the trim")
        safety_filter = design_safety_filter(measured_model(task, _UNFILTERED), task)
    problem = problem.changed(cost=BarrierCost(task.control_cost, task.state_limits, task.region))
    task = replace(task, problem=problem, cost=problem.cost, safety_filter=safety_filter)
    return task if task.attenuation is None else task.at_level(task.attenuation)
