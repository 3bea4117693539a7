"""What a stored run knows of its problem, so that it is never resumed under another one."""

from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.problems.problem import Problem

# The facts of a problem, by name. The names are part of the checkpoint format.
Facts = dict[str, Any]

# A cost may be any function, so it is known by its values at this many states and inputs.
_COST_SAMPLES = 16
# Numbers are the same if they agree to these shares, which allow for single precision. A cost is
# a sum of many products, and so it rounds more.
_SAME_NUMBER = 1e-6
_SAME_COST = 1e-4


@torch.no_grad()
def facts_of(problem: Problem, time_step: float | None = None) -> Facts:
    """The problem, and the time step of its rig, as tensors and plain values."""
    generator = stream(0, "cost samples")
    x = problem.centred_region.sample(_COST_SAMPLES, generator)
    u = problem.natural_input() * uniform(generator, _COST_SAMPLES, problem.n_inputs).to(x)
    return {**_numbers_of(problem, time_step), "cost": [x, u, problem.cost(x, u)]}


@torch.no_grad()
def refuse_another_problem(
    key: str, stored: Facts, problem: Problem, time_step: float | None = None
) -> None:
    """Raise an `InputError` for `key` unless the problem has each of the stored facts.

    Runs of earlier releases have only some of them.
    """
    for name, now in _numbers_of(problem, time_step).items():
        if name in stored and not _are_same(stored[name], now):
            raise InputError(
                key,
                f"the stored run has {name} = {stored[name]}, and this one {now}; go on with the "
                "same problem, or start a new run",
            )
    if "cost" in stored and not _has_cost(problem, *stored["cost"]):
        raise InputError(
            key, "the stored run has another cost; go on with the same problem, or start a new run"
        )


def _numbers_of(problem: Problem, time_step: float | None) -> Facts:
    """The sizes come first, since nothing else compares unless they agree."""
    return {
        "states": problem.n_states,
        "inputs": problem.n_controls,
        "disturbances": problem.n_disturbances,
        "time step": time_step,
        "set_point": problem.set_point.tolist(),
        "trim": problem.trim[: problem.n_controls].tolist(),
        "input_limits": limits_as_fact(problem.input_limits, problem.n_controls),
        "state_limits": limits_as_fact(problem.state_limits, problem.n_states),
        "angles": sorted(problem.region.angles),
        "discount": problem.discount,
    }


def limits_as_fact(limits: Tensor | None, size: int) -> list[list[float]] | None:
    """The first rows of some limits, or None if they limit nothing."""
    if limits is None or limits[:size].isinf().all():
        return None
    return limits[:size].tolist()


def _are_same(stored: object, now: object) -> bool:
    if stored is None or now is None:
        return stored is now
    first = torch.tensor(stored, dtype=torch.float64)
    second = torch.tensor(now, dtype=torch.float64)
    return first.shape == second.shape and torch.allclose(first, second, _SAME_NUMBER, atol=0)


def _has_cost(problem: Problem, x: Tensor, u: Tensor, stored: Tensor) -> bool:
    now = problem.cost(x.to(problem.dtype_and_device), u.to(problem.dtype_and_device))
    if now.shape != stored.shape:
        return False
    return torch.allclose(now, stored.to(now), _SAME_COST, atol=0, equal_nan=True)
