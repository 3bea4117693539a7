"""A problem as a task: with what its data say, and with the means to keep its limits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from sirl_torch._base.algebra import rms
from sirl_torch._base.budget import Budget
from sirl_torch._base.errors import InputError
from sirl_torch.core.region import Region
from sirl_torch.identification.linear.log_models import models_of
from sirl_torch.identification.linear.safety_design import with_state_limits
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.log import Log
from sirl_torch.sources.trajectories import Trajectories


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


def adapted_to(problem: Problem, data: Trajectories) -> Problem:
    """The problem with the data's names and, if it has neither plant nor region, their span."""
    sizes = (
        data.states.shape[1],
        data.inputs.shape[1] - data.n_disturbances * (not problem.n_disturbances),
    )
    if sizes != (problem.n_states, problem.n_inputs):
        raise InputError(
            "data",
            f"has {sizes[0]} states and {sizes[1]} inputs, and the problem {problem.n_states} and "
            f"{problem.n_inputs}; check the columns, Q and R",
        )
    if not data.whole_state and problem.plant is not None:
        raise InputError("data.outputs", "describe a log alone; give a problem with no plant")
    found: dict[str, Any] = {}
    if data.state_names and problem.state_names == tuple(f"x{i + 1}" for i in range(sizes[0])):
        found["state_names"] = tuple(data.state_names)
    if data.input_names and problem.input_names == tuple(f"u{i + 1}" for i in range(sizes[1])):
        found["input_names"] = tuple(data.input_names[: sizes[1]])
    if problem.plant is None and not problem.region_given:
        low, high = (data.states.to(problem.dtype_and_device) - problem.set_point).aminmax(dim=0)
        low, high = low.clamp_max(0), high.clamp_min(0)
        margin = (low == high).to(low)  # a state that never moved
        bounds = torch.stack([low - margin, high + margin], -1) + problem.set_point[:, None]
        found["region"] = Region(bounds)
    return problem.changed(**found)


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
