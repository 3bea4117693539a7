"""The checks on what a `Problem` is given. Each error names the argument, and says what to do."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.checks import matrix, shaped
from sirl_torch._base.errors import InputError
from sirl_torch._base.modules import checked_call, with_dtype_and_device
from sirl_torch.core.cost import Cost, QuadraticCost, weight_or_identity
from sirl_torch.core.equation import Advantage
from sirl_torch.core.plant import Plant
from sirl_torch.core.region import Region
from sirl_torch.problems.games.players import checked_players
from sirl_torch.problems.general_cost import (
    NEGLIGIBLE_COST,
    GeneralCost,
    checked_running_cost,
    is_negative_in_places,
    measure_input_weight,
)

# A cost is tried at the origin, and at this many states of the region.
_TRIAL_STATES = 64


# Sizes and names.


def checked_sizes(plant: object, cost: object, region: Region | None) -> tuple[int, int]:
    """The numbers of states and inputs, on which plant, cost and region must agree."""
    n_states, n_inputs = _sizes(plant, cost, region)
    if isinstance(cost, Cost):
        shaped("R", cost.R, n_inputs, n_inputs)
    if isinstance(cost, QuadraticCost):
        shaped("Q", cost.Q, n_states, n_states)
    if region is not None:
        shaped("region", region.bounds, n_states, 2)
    return n_states, n_inputs


def _sizes(plant: object, cost: object, region: Region | None) -> tuple[int, int]:
    if isinstance(plant, Plant):
        return plant.n_states, plant.n_inputs
    if plant is not None:
        raise InputError("plant", "subclass Plant, or wrap a function in BlackBoxPlant")
    if isinstance(cost, QuadraticCost):
        return len(cost.Q), len(cost.R)
    if isinstance(cost, Cost) and region is not None:
        return region.n_states, len(cost.R)
    raise InputError("cost", "without a plant, give a QuadraticCost, or a Cost and a region")


def default_names(letter: str, size: int) -> tuple[str, ...]:
    """Names such as x1, x2 and so on."""
    return tuple(f"{letter}{i + 1}" for i in range(size))


def checked_names(key: str, names: Sequence[str] | None, letter: str, size: int) -> tuple[str, ...]:
    """The user's names for `size` variables, or else the default ones."""
    if names is None:
        return default_names(letter, size)
    if not isinstance(names, list | tuple) or len(set(names)) != size or len(names) != size:
        raise InputError(key, f"got {names!r}; give a list of {size} different names")
    return tuple(str(name) for name in names)


# The cost.


def checked_cost(cost: object, players: object, region: Region, input_room: Tensor) -> Cost:
    """The `cost` or the `players` of a problem as one `Cost`, which is tried over the region.

    Args:
        cost: A `Cost`, a formula, a function, or None for x'x + u'u.
        players: Their list, or None.
        region: In deviations from the set point.
        input_room: (m,): how far each input may go from the trim.
    """
    origin = 0 * region.low
    x = torch.cat([origin[None], region.points(_TRIAL_STATES)])
    if players is None:
        checked = _as_cost(cost, x, input_room)
    elif cost is None:
        checked = checked_players(players, x, input_room)
    else:
        raise InputError("players", "each have a cost of their own; leave out the problem's")

    state_costs = checked_call("cost", "S(x)", checked.state_cost, (1, len(x)), x[None])[0].detach()
    if x.is_meta:
        # A tensor on torch's meta device has a shape, but no values to check.
        return checked
    costs_at_origin = state_costs[0].abs() > NEGLIGIBLE_COST * state_costs.abs().max()
    if costs_at_origin or is_negative_in_places(state_costs):
        raise InputError("cost", "S must be 0 at the set point and nowhere negative")
    if ((region.low > 0) | (region.high < 0)).any():
        raise InputError("region", "must contain the set point (by default the origin)")
    # Clipping each input gives the least cost within the limits only if R is diagonal.
    is_diagonal = (checked.R.diagonal().diag() == checked.R).all()
    if input_room.isfinite().any() and not is_diagonal:
        raise InputError("input_limits", "need a diagonal R; drop R's off-diagonal entries")
    return checked


def _as_cost(cost: object, x: Tensor, input_room: Tensor) -> Cost:
    """A `Cost` whose parts can be trusted. Those of any other function are measured at x."""
    n_inputs = len(input_room)
    if cost is None:
        cost = quadratic_cost(x.shape[-1], n_inputs)
    if isinstance(cost, nn.Module):
        cost = with_dtype_and_device(cost, x)
    if isinstance(cost, Cost) and (x.is_meta or _is_sum_of_its_parts(cost)):
        return cost
    running_cost = checked_running_cost("cost", cost, x, n_inputs)
    weight = measure_input_weight("cost", running_cost, x, input_room, range(n_inputs))
    return GeneralCost(running_cost, weight.R, quadratic=weight.is_exact)


def _is_sum_of_its_parts(cost: Cost) -> bool:
    """Whether R and `rest` still describe the cost. A subclass's `forward` may be anything."""
    if isinstance(cost, GeneralCost):
        return True
    if type(cost).forward is not Cost.forward:
        return False
    if type(cost).input_cost is not Cost.input_cost:
        raise InputError("cost", "has its own input_cost; write the whole rate as forward(x, u)")
    return True


def quadratic_cost(
    n_states: int,
    n_inputs: int,
    Q: Any = None,
    R: Any = None,
    N: Any = None,
    C: Any = None,
    feedthrough: Any = None,
) -> QuadraticCost:
    """x'Qx + 2x'Nu + u'Ru from the keys of a problem file. With C, Q weighs the outputs."""
    R = weight_or_identity("R", R, n_inputs)
    if C is None:
        if feedthrough is not None:
            raise InputError("feedthrough", "belongs to the outputs C x; give C too")
        return QuadraticCost(weight_or_identity("Q", Q, n_states), R, N)
    if N is not None:
        raise InputError("N", "follows from C and feedthrough; leave it out")
    return QuadraticCost.on_outputs(matrix("C", C, None, n_states), Q, R, feedthrough)


# The user's own advantage.


def checked_advantage(advantage: object) -> Advantage | None:
    """The user's advantage, or None for that of the problem's kind."""
    if advantage is None or isinstance(advantage, Advantage):
        return advantage
    raise InputError("advantage", f"got {advantage!r}; give an instance of a subclass of Advantage")
