"""Limits on inputs and states."""

from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import as_tensor, shaped, vector
from sirl_torch._base.errors import InputError
from sirl_torch.core.cost import Cost
from sirl_torch.core.region import Region

_REGION_SHARE = 0.9  # of the way to a state limit: the furthest that the region reaches
_BARRIER = 0.02  # of a typical state's cost


def as_limits(key: str, value: Any, size: int, like: Tensor) -> Tensor:
    """(size, 2), from a bound on the magnitude or from [low, high] pairs. Null is no limit."""
    if isinstance(value, list | tuple):
        value = [_without_nulls(row) for row in value]
    limits = as_tensor(key, value, finite=False)
    if limits.ndim < 2:
        bound = vector(key, limits, size, finite=False)
        limits = torch.stack([-bound, bound], -1)
    limits = shaped(key, limits, size, 2).to(like)
    if not like.is_meta and bool((limits[:, 0] >= limits[:, 1]).any()):
        raise InputError(key, "must lie on both sides of the operating point, low before high")
    return limits


def _without_nulls(row: Any) -> Any:
    if isinstance(row, list | tuple) and len(row) == 2:
        return [sign * torch.inf if v is None else v for sign, v in zip((-1, 1), row, strict=True)]
    bound = torch.inf if row is None else row
    return [-bound, bound] if isinstance(bound, int | float) else row


def limit_fraction(x: Tensor, limits: Tensor) -> Tensor:
    """For each state, how far it is toward its limit: 1 on it. Both are deviations."""
    return torch.maximum(x / limits[:, 0], x / limits[:, 1])


def within(region: Region, limits: Tensor, set_point: Tensor) -> Region:
    """The part of the region that keeps clear of the state limits."""
    low, high = (limits - set_point[:, None]).unbind(-1)
    if bool(((low >= 0) | (high <= 0)).any()):
        raise InputError("state_limits", "must lie on both sides of the set point (usually 0)")
    low, high = (set_point + _REGION_SHARE * side for side in (low, high))
    bounds = torch.stack([region.low.maximum(low), region.high.minimum(high)], -1)
    return Region(bounds, angles=region.angles)


class BarrierCost(Cost):
    """`cost` plus a barrier, -log(1 - r^8) for each state's reach r, that is flat at the origin.

    Just short of a limit it goes on as a straight line, so that any data have a finite cost.
    """

    limits: Tensor

    def __init__(self, cost: Cost, limits: Tensor, region: Region) -> None:
        super().__init__(None, cost.R)
        self.cost = cost
        self.weight = _BARRIER * float(cost.state_cost(region.points(256)).mean())
        self.register_buffer("limits", limits)

    def barrier(self, x: Tensor) -> Tensor:
        reach = limit_fraction(x, self.limits)
        inside = reach.clamp_max(0.99)
        return self.weight * (100 * (reach - inside) - torch.log1p(-(inside**8))).sum(-1)

    def state_cost(self, x: Tensor) -> Tensor:
        return self.cost.state_cost(x) + self.barrier(x)

    def rest(self, x: Tensor, u: Tensor) -> Tensor:
        return self.cost.rest(x, u) + self.barrier(x)


def as_rate_limits(value: Any, size: int, like: Tensor) -> Tensor:
    """(size,). Null is no limit."""
    if isinstance(value, list | tuple):
        value = [torch.inf if bound is None else bound for bound in value]
    limits = vector("rate_limits", value, size, finite=False).to(like)
    if bool((limits <= 0).any()):
        raise InputError("rate_limits", f"got {value}; give positive changes of the input a second")
    return limits
