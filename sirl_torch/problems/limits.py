"""Limits on inputs, on their rates of change and on states; and the barrier that guards a state."""

from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import as_tensor, shaped, vector
from sirl_torch._base.errors import InputError
from sirl_torch.core.cost import Cost
from sirl_torch.core.region import Region

# The region goes at most this share of the way from the set point to a state limit.
_REGION_SHARE = 0.9

# The barrier's weight is this share of the mean state cost, over so many states of the region.
_BARRIER_SHARE = 0.02
_TYPICAL_STATES = 256
# A high power keeps the barrier flat around the set point, so that it acts only near a limit.
_BARRIER_POWER = 8
# From this fraction of the way to a limit, the barrier is a straight line. The slope is about that
# of the logarithm there.
_STRAIGHT_FROM = 0.99
_STRAIGHT_SLOPE = 100


def as_limits(key: str, value: Any, size: int, dtype_and_device: Tensor) -> Tensor:
    """Limits as (size, 2), from bounds on the magnitude or [low, high] pairs. None is no limit."""
    if isinstance(value, list | tuple):
        value = [_as_pair(entry) for entry in value]
    limits = as_tensor(key, value, finite=False)
    if limits.ndim < 2:
        bound = vector(key, limits, size, finite=False)
        limits = torch.stack([-bound, bound], -1)
    limits = shaped(key, limits, size, 2).to(dtype_and_device)
    if not limits.is_meta and (limits[:, 0] >= limits[:, 1]).any():
        raise InputError(key, "must lie on both sides of the operating point, low before high")
    return limits


def _as_pair(entry: Any) -> Any:
    """One variable's limits as [low, high]. What is not understood is left for the later checks."""
    if entry is None:
        return [-torch.inf, torch.inf]
    if isinstance(entry, int | float):
        return [-entry, entry]
    if isinstance(entry, list | tuple) and len(entry) == 2:
        low, high = entry
        return [-torch.inf if low is None else low, torch.inf if high is None else high]
    return entry


def as_rate_limits(value: Any, size: int, dtype_and_device: Tensor) -> Tensor:
    """Bounds on |du/dt| as (size,). None is no limit."""
    if isinstance(value, list | tuple):
        value = [torch.inf if bound is None else bound for bound in value]
    limits = vector("rate_limits", value, size, finite=False).to(dtype_and_device)
    if (limits <= 0).any():
        raise InputError("rate_limits", f"got {value}; give positive changes of the input a second")
    return limits


def room_of_inputs(limits: Tensor | None, trim: Tensor) -> Tensor:
    """(m,): how far each input may go to both sides of the trim, for limits in deviations from it.

    An input whose trim is on one limit gets the distance to the other.
    """
    if limits is None:
        return torch.full_like(trim, torch.inf)
    nearer, further = limits.abs().aminmax(dim=-1)
    return torch.where(nearer > 0, nearer, further)


def region_within(region: Region, state_limits: Tensor, set_point: Tensor) -> Region:
    """The part of the region that keeps clear of the state limits."""
    to_low, to_high = (state_limits - set_point[:, None]).unbind(-1)
    if ((to_low >= 0) | (to_high <= 0)).any():
        raise InputError("state_limits", "must lie on both sides of the set point (usually 0)")
    low = region.low.maximum(set_point + _REGION_SHARE * to_low)
    high = region.high.minimum(set_point + _REGION_SHARE * to_high)
    return Region(torch.stack([low, high], -1), angles=region.angles)


def limit_fraction(x: Tensor, limits: Tensor) -> Tensor:
    """For each state, the fraction of the way to its limit: 1 on it. Both are in deviations."""
    return torch.maximum(x / limits[:, 0], x / limits[:, 1])


class BarrierCost(Cost):
    """`cost` plus the barrier -weight * log(1 - r^8) for each state's `limit_fraction` r.

    Just short of a limit the barrier goes on as a straight line, so that any data have a finite
    cost. The state `limits`, (n, 2), and the `region` are in deviations from the set point.
    """

    limits: Tensor

    def __init__(self, cost: Cost, limits: Tensor, region: Region) -> None:
        super().__init__(None, cost.R)
        self.cost = cost
        typical_cost = float(cost.state_cost(region.points(_TYPICAL_STATES)).mean())
        self.weight = _BARRIER_SHARE * typical_cost
        self.register_buffer("limits", limits)

    def barrier(self, x: Tensor) -> Tensor:
        """The barrier alone: (..., n) to (...)."""
        fraction = limit_fraction(x, self.limits)
        inside = fraction.clamp_max(_STRAIGHT_FROM)
        straight_part = _STRAIGHT_SLOPE * (fraction - inside)
        logarithm = torch.log1p(-(inside**_BARRIER_POWER))
        return self.weight * (straight_part - logarithm).sum(-1)

    def state_cost(self, x: Tensor) -> Tensor:
        return self.cost.state_cost(x) + self.barrier(x)

    def rest(self, x: Tensor, u: Tensor) -> Tensor:
        return self.cost.rest(x, u) + self.barrier(x)
