"""The sizes at which a linear plant's states count alike, whatever their units."""

import math

import torch

from sirl_torch._base.algebra import tiny
from sirl_torch._base.derivatives import curvature_at_origin
from sirl_torch.core.region import Region
from sirl_torch.identification.linear.windows import fit_linear_model
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.simulator import Simulator
from sirl_torch.sources.windows import collected_windows

_BALANCED = 4.0  # a ratio of squares that is near enough; a one-sided state never gets to 1
_UNEVEN = 30.0  # the most by which the states' shares of their natural sizes may differ


def natural_region(source: Simulator, generator: torch.Generator) -> Region:
    """The problem's region, unless the plant is linear and that region is badly out of shape.

    A linear plant has the same optimum on any region, but in a lopsided one the slow states'
    motion is lost in the rounding of the others.
    """
    task, region = source.task, source.task.region
    if task.input_limits is not None or task.period is not None or region.angles:
        return region
    for _ in range(3):  # each region shows the next more sharply
        starts = region.sample(4 * (task.n_states + task.n_inputs), generator)
        windows = collected_windows(source.episodes(starts, None, region=region))
        model = fit_linear_model(windows, local=False)
        if not model.explains(windows, region.scale):
            break
        sizes = _balanced(task, model.A, model.B, region.scale)
        shares = sizes / region.scale
        if not shares.isfinite().all() or shares.max() <= _UNEVEN * shares.min():
            break
        region = Region(torch.stack([-sizes, sizes], -1))
    return region


def _balanced(
    task: ProblemTask, A: torch.Tensor, B: torch.Tensor, sizes: torch.Tensor
) -> torch.Tensor:
    """By Osborne's iteration: each state is driven as much as it drives and costs."""
    Q = curvature_at_origin(task.cost.state_cost, task.origin).diagonal()
    reach = (B.square() / task.cost.R.diagonal()).sum(-1)
    scaled = (A * sizes / sizes[:, None]).abs()
    rounding = scaled < 1e4 * torch.finfo(A.dtype).eps * scaled.max()
    # A state's own pole counts on both sides. Otherwise one that no input reaches would shrink
    # until the rounding of B seemed to drive it.
    links, sizes = A.square() * ~rounding, sizes.square()
    for _ in range(200):
        driven, driving = links @ sizes + reach, (1 / sizes) @ links + Q
        # A state that is cut off on one side has no natural size.
        both = (driven > tiny(A) * sizes) & (driving * sizes > tiny(A))
        both &= (driven / (driving * sizes.square())).log().abs() > math.log(_BALANCED)
        sizes = torch.where(both, (sizes * (driven / driving).sqrt()).sqrt(), sizes)
    return sizes.sqrt()
