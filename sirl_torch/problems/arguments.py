"""The checks on what a `Problem` is given."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import count, matrix, shaped
from sirl_torch._base.errors import InputError
from sirl_torch._base.modules import checked_call, with_dtype_and_device
from sirl_torch.control.stage import Signals, Stage
from sirl_torch.core.cost import Cost, QuadraticCost, weight_or_identity
from sirl_torch.core.equation import Advantage
from sirl_torch.core.plant import Plant
from sirl_torch.core.region import Region
from sirl_torch.problems.games.players import player_costs
from sirl_torch.problems.general_cost import GeneralCost, checked_rate, input_weight


def sizes(plant: Plant | None, cost: Any, region: Region | None) -> tuple[int, int]:
    if isinstance(plant, Plant):
        n, m = plant.n_states, plant.n_inputs
    elif plant is not None:
        raise InputError("plant", "subclass Plant, or wrap a function in BlackBoxPlant")
    elif isinstance(cost, QuadraticCost):
        n, m = len(cost.Q), len(cost.R)
    elif isinstance(cost, Cost) and region is not None:
        n, m = region.n_states, len(cost.R)
    else:
        raise InputError("cost", "without a plant, give a QuadraticCost, or a Cost and a region")
    if isinstance(cost, Cost):
        shaped("R", cost.R, m, m)
    if isinstance(cost, QuadraticCost):
        shaped("Q", cost.Q, n, n)
    if region is not None:
        shaped("region", region.bounds, n, 2)
    return n, m


def names(key: str, given: Sequence[str] | None, letter: str, size: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{letter}{i + 1}" for i in range(size))
    if not isinstance(given, list | tuple) or len(set(given)) != size or len(given) != size:
        raise InputError(key, f"got {given!r}; give a list of {size} different names")
    return tuple(str(name) for name in given)


def room(limits: Tensor | None, trim: Tensor) -> Tensor:
    """How far each input may go to both sides, or to its one side, for limits in deviations."""
    if limits is None:
        return torch.full_like(trim, torch.inf)
    nearer, further = limits.abs().aminmax(dim=-1)
    return torch.where(nearer > 0, nearer, further)


def checked_cost(cost: Any, players: Any, region: Region, room: Tensor) -> Cost:
    """Whatever was given, as a `Cost`. The region is in deviations."""
    x, m = torch.cat([0 * region.low[None], region.points(64)]), len(room)
    if players is not None and cost is not None:
        raise InputError("players", "each have a cost of their own; leave out the problem's")
    if cost is None:
        cost = quadratic_cost(region.n_states, m)
    cost = with_dtype_and_device(cost, x) if isinstance(cost, torch.nn.Module) else cost
    if players is not None:
        cost = player_costs(players, x, room)
    elif not isinstance(cost, Cost) or _has_own_form(cost, x, m):
        rate = checked_rate("cost", cost, x, m)
        R, quadratic = input_weight("cost", rate, x, room, range(m))
        cost = GeneralCost(rate, R, quadratic=quadratic)
    S = checked_call("cost", "S(x)", cost.state_cost, (1, len(x)), x[None])[0].detach()
    if x.is_meta:
        return cost
    if S[0].abs() > 1e-6 * S.abs().max() or S.min() < -1e-6 * S.abs().max():
        raise InputError("cost", "S must be 0 at the set point and nowhere negative")
    if bool(((region.low > 0) | (region.high < 0)).any()):
        raise InputError("region", "must contain the set point (by default the origin)")
    if room.isfinite().any() and bool((cost.R.diagonal().diag() != cost.R).any()):
        raise InputError("input_limits", "need a diagonal R; drop R's off-diagonal entries")
    return cost


def _has_own_form(cost: Cost, x: Tensor, m: int) -> bool:
    """Whether a subclass has made the rate anything else than its parts say."""
    own = type(cost).forward is not Cost.forward or type(cost).input_cost is not Cost.input_cost
    if not own or x.is_meta or isinstance(cost, GeneralCost):
        return False
    if type(cost).forward is Cost.forward:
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
    """From the keys of a problem file. With C, Q weighs the outputs."""
    R = weight_or_identity("R", R, n_inputs)
    if C is None:
        if feedthrough is not None:
            raise InputError("feedthrough", "belongs to the outputs C x; give C too")
        return QuadraticCost(weight_or_identity("Q", Q, n_states), R, N)
    if N is not None:
        raise InputError("N", "follows from C and feedthrough; leave it out")
    return QuadraticCost.on_outputs(matrix("C", C, None, n_states), Q, R, feedthrough)


def checked_advantage(advantage: object) -> Advantage | None:
    if advantage is None or isinstance(advantage, Advantage):
        return advantage
    raise InputError("advantage", f"got {advantage!r}; give an instance of a subclass of Advantage")


def checked_stages(
    stages: object, n_states: int, n_inputs: int, dtype_and_device: Tensor
) -> tuple[Stage, ...]:
    """The user's stages on the problem's dtype and device, each tried once for its shapes."""
    if stages is None:
        return ()
    if not isinstance(stages, list | tuple) or not all(isinstance(s, Stage) for s in stages):
        raise InputError("stages", f"got {stages!r}; give a list of instances of Stage")
    if len(set(stages)) < len(stages):
        raise InputError("stages", "holds one instance twice; make a new one for each place")
    converted = tuple(with_dtype_and_device(stage, dtype_and_device) for stage in stages)
    for stage in converted:
        _try_stage(stage, n_states, n_inputs, dtype_and_device)
    return converted


@torch.no_grad()
def _try_stage(stage: Stage, n_states: int, n_inputs: int, dtype_and_device: Tensor) -> None:
    name = type(stage).__name__
    state_size = count("stages", stage.state_size, least=0)
    # The leading axes differ from the other sizes, so that a swapped axis shows.
    leading = (n_states + n_inputs + state_size + 1, n_states + n_inputs + state_size + 2)
    x = dtype_and_device.new_zeros(*leading, n_states)
    u = dtype_and_device.new_zeros(*leading, n_inputs)
    state = dtype_and_device.new_zeros(*leading, state_size)

    def forward(x: Tensor, u: Tensor, state: Tensor) -> tuple[Signals, Tensor]:
        returned = stage(Signals(x, u), state)
        if not (type(returned) is tuple and len(returned) == 2 and type(returned[0]) is Signals):
            raise InputError("stages", f"{name}.forward must return the signals and its state")
        return returned

    def next_input(*arguments: Tensor) -> Tensor:
        signals, _ = forward(*arguments)
        return signals.u

    def next_state(*arguments: Tensor) -> Tensor:
        return stage.commit(*forward(*arguments))

    checked_call("stages", f"{name}'s input", next_input, u.shape, x, u, state)
    checked_call("stages", f"{name}'s state", next_state, state.shape, x, u, state)
