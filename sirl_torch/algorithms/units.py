"""The sizes at which a linear plant's states count alike, whatever their units.

A linear plant has the same optimum on any region. But in a lopsided one, the slow states' motion is
lost in the rounding of the others. So such a region is replaced before the data are collected.
"""

import math

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny
from sirl_torch._base.derivatives import curvature_at_origin
from sirl_torch.core.region import Region
from sirl_torch.identification.linear.windows import fit_linear_model
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.simulator import Simulator
from sirl_torch.sources.windows import collected_windows

# Each region shows the next one more sharply, and at most this many are tried.
_MOST_REGIONS = 3
# A linear model is fitted to this many windows for each state and input.
_WINDOWS_FOR_A_COLUMN = 4
# A region is kept unless its states' shares of their natural sizes differ by more than this factor.
_MOST_UNEVENNESS = 30.0

_BALANCING_SWEEPS = 200
# A state is balanced once its squared couplings, in and out, are within this ratio. A one-sided
# state never gets to 1.
_BALANCED_RATIO = 4.0
# An entry of A below this many roundings of the largest is taken to be zero.
_ROUNDINGS = 1e4


def natural_region(source: Simulator, generator: torch.Generator) -> Region:
    """The problem's region, unless the plant is linear and that region is badly out of shape.

    It spends a few windows for each state and input.
    """
    task = source.task
    region = task.region
    if task.input_limits is not None or task.period is not None or region.angles:
        return region

    for _ in range(_MOST_REGIONS):
        starts = region.sample(_WINDOWS_FOR_A_COLUMN * (task.n_states + task.n_inputs), generator)
        windows = collected_windows(source.episodes(starts, None, region=region))
        model = fit_linear_model(windows, local=False)
        if not model.explains(windows, region.scale):
            break
        sizes = _balanced_sizes(task, model.A, model.B, region.scale)
        shares = sizes / region.scale
        if not shares.isfinite().all() or shares.max() <= _MOST_UNEVENNESS * shares.min():
            break
        region = Region(torch.stack([-sizes, sizes], -1))
    return region


def _balanced_sizes(task: ProblemTask, A: Tensor, B: Tensor, sizes: Tensor) -> Tensor:
    """Sizes s, (n,), at which each state is driven as much as it drives and costs.

    Osborne's iteration moves them from `sizes` toward s_i^4 = driven_i / driving_i, where

        driven_i  = sum over j of A_ij^2 s_j^2   + sum over k of B_ik^2 / R_kk,
        driving_i = sum over j of A_ji^2 / s_j^2 + Q_ii.
    """
    state_cost = curvature_at_origin(task.cost.state_cost, task.origin).diagonal()
    driven_by_inputs = (B.square() / task.cost.R.diagonal()).sum(-1)

    # A state's own pole stays in, and counts on both sides. Otherwise a state that no input moves
    # would shrink until the rounding of B seemed to drive it.
    scaled_A = (A * sizes / sizes[:, None]).abs()
    is_rounding = scaled_A < _ROUNDINGS * torch.finfo(A.dtype).eps * scaled_A.max()
    couplings = torch.where(is_rounding, 0.0, A.square())

    squares = sizes.square()
    for _ in range(_BALANCING_SWEEPS):
        driven = couplings @ squares + driven_by_inputs
        driving = (1 / squares) @ couplings + state_cost
        # A state that is cut off on one side has no natural size.
        is_connected = (driven > tiny(A) * squares) & (driving * squares > tiny(A))
        ratio = driven / (driving * squares.square())
        is_unbalanced = ratio.log().abs() > math.log(_BALANCED_RATIO)
        # All states move at once, so each goes only halfway, by a geometric mean.
        balanced_squares = (driven / driving).sqrt()
        halfway = (squares * balanced_squares).sqrt()
        squares = torch.where(is_connected & is_unbalanced, halfway, squares)
    return squares.sqrt()
