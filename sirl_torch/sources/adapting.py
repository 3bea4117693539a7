"""A problem, completed from the data that it is to be learned from."""

from typing import Any

import torch

from sirl_torch._base.errors import InputError
from sirl_torch.core.region import Region
from sirl_torch.problems.problem import Problem
from sirl_torch.sources.trajectories import Trajectories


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
