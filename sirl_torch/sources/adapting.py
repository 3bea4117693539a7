"""A problem, completed from the data that it is to be learned from."""

import torch

from sirl_torch._base.errors import InputError
from sirl_torch.core.region import Region
from sirl_torch.problems.arguments import default_names
from sirl_torch.problems.problem import Problem
from sirl_torch.sources.trajectories import Trajectories


def adapted_to(problem: Problem, data: Trajectories) -> Problem:
    """A copy of the problem with the data's names and, without plant or region, with their span."""
    return with_span_of(with_names_of(problem, data), data)


def with_names_of(problem: Problem, data: Trajectories) -> Problem:
    """A copy of the problem with the data's names. Data that do not suit it raise `InputError`."""
    _check_sizes(problem, data)
    if not data.whole_state and problem.plant is not None:
        raise InputError("data.outputs", "describe a log alone; give a problem with no plant")

    adapted = problem.changed()
    if data.state_names and problem.state_names == default_names("x", problem.n_states):
        adapted.state_names = tuple(data.state_names)
    if data.input_names and problem.input_names == default_names("u", problem.n_inputs):
        adapted.input_names = tuple(data.input_names[: problem.n_inputs])
    return adapted


def with_span_of(problem: Problem, data: Trajectories) -> Problem:
    """The problem with the data's span as its region, if it has neither a plant nor a region."""
    if problem.plant is not None or problem.region_given:
        return problem
    return problem.changed(region=_span_of(data, problem))


def _check_sizes(problem: Problem, data: Trajectories) -> None:
    n_states = data.states.shape[1]
    n_inputs = data.inputs.shape[1]
    if problem.n_disturbances == 0:
        # Logged disturbances become inputs of the problem only later.
        n_inputs -= data.n_disturbances
    if n_states != problem.n_states or n_inputs != problem.n_inputs:
        raise InputError(
            "data",
            f"has {n_states} states and {n_inputs} inputs, and the problem {problem.n_states} and "
            f"{problem.n_inputs}; check the columns, Q and R",
        )


def _span_of(data: Trajectories, problem: Problem) -> Region:
    """The smallest box that holds the data's states and the set point."""
    deviations = data.states.to(problem.dtype_and_device) - problem.set_point
    low = deviations.amin(0).clamp_max(0)
    high = deviations.amax(0).clamp_min(0)
    # A state that never left the set point gets a margin of 1, since a region needs some width.
    never_moved = low == high
    low = torch.where(never_moved, -1.0, low)
    high = torch.where(never_moved, 1.0, high)
    return Region(torch.stack([low, high], -1) + problem.set_point[:, None])
