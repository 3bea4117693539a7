"""The stages of a controller that are not linear. Each is free of branches, so that it exports."""

import math

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny

_LEAST_PIVOT = 1e-6  # of an input's freedom at first; less is the rounding of single precision


def all_finite(*signals: Tensor) -> Tensor:
    """(..., 1)."""
    return (torch.cat(signals, -1).abs() < math.inf).all(-1, keepdim=True)


def steady_motion(change: Tensor, before: Tensor) -> Tensor:
    """The lesser of two successive changes that agree in sign. So a step counts as no motion."""
    return change.minimum(before).clamp_min(0) + change.maximum(before).clamp_max(0)


def within_limits(target: Tensor, spare: Tensor, limits: Tensor) -> Tensor:
    """A target, (..., k + m), moved along the columns of `spare` until its inputs are feasible.

    An input that passes its limit is fixed there, and the others make up for it.
    """
    m = len(limits)
    floors = _LEAST_PIVOT * spare[-m:].diagonal() + tiny(spare)
    spare = spare.expand(*target.shape[:-1], -1, -1)
    for i in [*range(m)] * 2:  # making up for one input may take an earlier one past its limit
        u, column = target[..., i - m], spare[..., i]
        excess = u - u.clamp(limits[i, 0], limits[i, 1])
        along = column / column[..., i - m, None].maximum(floors[i])
        target = target - excess[..., None] * along
        fixed = torch.where(excess[..., None] != 0, along, torch.zeros_like(along))
        spare = spare - fixed[..., None] * column[..., None, -m:]
    return target
