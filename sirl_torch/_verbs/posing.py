"""The problem that given data pose: their names, their span and their operating point."""

import copy

import torch

from sirl_torch._base.errors import InputError
from sirl_torch._bellman.trajectories import Trajectories
from sirl_torch._identification.design import Weights
from sirl_torch._identification.survey import Survey
from sirl_torch._problems.problem import Problem
from sirl_torch._problems.region import Region
from sirl_torch._sources.log import Log


def adapted_to(problem: Problem, data: Trajectories) -> Problem:
    """The problem with the data's names and, if it has neither plant nor region, their span."""
    if not isinstance(data, Trajectories):
        raise InputError("data", "give Trajectories, from collect, read_log or your own arrays")
    sizes = data.states.shape[1], data.inputs.shape[1]
    if sizes != (problem.n_states, problem.n_inputs):
        raise InputError(
            "data",
            f"has {sizes[0]} states and {sizes[1]} inputs, and the problem {problem.n_states} and "
            f"{problem.n_inputs}; check the columns, Q and R",
        )
    if not data.whole_state and problem.plant is not None:
        raise InputError("data.outputs", "describe a log alone; give a problem with no plant")
    problem = copy.copy(problem)
    if data.state_names and problem.state_names == tuple(f"x{i + 1}" for i in range(sizes[0])):
        problem.state_names = tuple(data.state_names)
    if data.input_names and problem.input_names == tuple(f"u{i + 1}" for i in range(sizes[1])):
        problem.input_names = tuple(data.input_names)
    if problem.plant is None and not problem.region_given:
        low, high = (data.states.to(problem.like) - problem.set_point).aminmax(dim=0)
        low, high = low.clamp_max(0), high.clamp_min(0)
        margin = (low == high).to(low)  # a state that never moved
        bounds = torch.stack([low - margin, high + margin], -1) + problem.set_point[:, None]
        problem.region = Region(bounds)
    return problem


def at_operating_point(problem: Problem, data: Trajectories) -> tuple[Problem, list[str]]:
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
    log = Log(problem.for_learners(), data.shifted(-problem.set_point, -problem.trim))
    estimate, distinct = Survey(log.data).trim(Weights.of(problem))
    if not distinct and problem.allows(problem.trim):
        return problem, ["The trim is 0: the log's estimate does not differ from that."]
    trim, shown = torch.tensor(estimate).to(problem.like), ", ".join(f"{v:.6g}" for v in estimate)
    if not (trim.isfinite().all() and problem.allows(trim)):
        raise InputError(
            "problem.set_point",
            f"by the log, holding it takes the input [{shown}], which is not inside the limits; "
            "choose another, or give problem.trim",
        )
    return problem.with_trim(trim), [f"The trim was estimated from the log as [{shown}]."]
