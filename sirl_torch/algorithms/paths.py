"""Where a deep critic must be right: over a box, and all along the paths that start in it."""

import torch
from torch import Tensor

from sirl_torch._base.derivatives import gain_at_origin
from sirl_torch._base.randomness import normal, uniform
from sirl_torch.core.region import Region
from sirl_torch.identification.linear.windows import fit_linear_model
from sirl_torch.sources.collection import Policy
from sirl_torch.sources.rollout import Rollout
from sirl_torch.sources.simulator import Simulator
from sirl_torch.sources.windows import collected_windows

REST, _FAR = 0.05, 50.0  # in regions: where a path has returned, and where it is lost
_PATHS = 256
CLEARLY_MORE = 1.2  # paths that return, as a ratio; a smaller one is the luck of the starts
_OUTWARD = 0.1  # of the usual motion: less than this does not count as leaving the box
_PAST_THE_FACES = 1.15  # a network is at its worst at the edge of its data
_NEAREST = 0.02  # of the box: in many dimensions, few uniform states come near the origin
_TIME_CONSTANTS = 30  # of the slowest mode, for a path to return from afar
_SLOWEST = 0.01  # of the fastest mode, so that a pole near the axis cannot make paths endless
_BESIDE = 0.1  # the scatter about a path, so that the critic's slope across it is fitted too


def keeps_in(source: Simulator, policy: Policy, box: Region, generator: torch.Generator) -> bool:
    """Whether the policy moves no state on the box's faces outward, to speak of."""
    x = box.edge(100, generator)
    data = source.episodes(x, policy, 0 * x[:, 0], box)
    if int(data.first.sum()) < len(x):
        return False
    moves = (data.states[data.first.roll(-1)] - x) / box.scale
    outward = torch.where(x >= box.high - 1e-6 * box.scale, moves, 0.0)
    outward = torch.where(x <= box.low + 1e-6 * box.scale, -moves, outward)
    return bool(outward.max() <= _OUTWARD * moves.norm(dim=-1).median())


def in_box(box: Region, size: int, generator: torch.Generator) -> Tensor:
    """States in and just past the box. A third are drawn toward the origin."""
    x = box.widened(_PAST_THE_FACES).sample(size, generator)
    x[::3] *= (_NEAREST ** uniform(generator, len(x[::3]), 1).abs()).to(x)
    return x


def horizon(source: Simulator, policy: Policy, generator: torch.Generator) -> float:
    """Long enough for a path to return: many times the slowest mode near the set point."""
    task = source.task
    near = task.region.scaled(REST)
    starts = near.sample(10 * (task.n_states + task.n_inputs), generator)
    model = fit_linear_model(collected_windows(source.episodes(starts, policy, region=near)))
    gain = gain_at_origin(policy, task.origin)
    poles = torch.linalg.eigvals((model.A - model.B @ gain).nan_to_num())
    return _TIME_CONSTANTS / max(
        float(-poles.real.max()), _SLOWEST * float(poles.abs().max()), 1e-9
    )


def follow(
    source: Simulator, policy: Policy, box: Region, horizon: float, generator: torch.Generator
) -> Rollout:
    starts = box.widened(1.05).edge(_PATHS, generator)
    starts[::3] *= uniform(generator, len(starts[::3]), 1).abs().sqrt().to(starts)
    rest = REST * float((box.scale / source.task.region.scale).max())
    return source.paths(starts, policy, horizon, rest=rest, far=_FAR, tolerance=1e-2, steps=400)


def along(paths: Rollout, box: Region, size: int, generator: torch.Generator) -> Tensor:
    """States beside the paths that return, evenly by arc length."""
    x, reach = paths.states, box.scaled_distance(paths.states)
    steps = (x.diff(dim=0) / box.scale).norm(dim=-1) / (0.5 + reach[1:])
    lengths = torch.where(paths.rested, steps, 0.0).nan_to_num(0.0, 0.0, 0.0)
    lengths = lengths / lengths.sum(0).clamp_min(1.0)
    chosen = torch.multinomial(lengths.flatten().cpu() + 1e-300, size, True, generator=generator)
    before, after = x[:-1].flatten(0, 1)[chosen], x[1:].flatten(0, 1)[chosen]
    points = torch.lerp(before, after, uniform(generator, size, 1).abs().to(x))
    spread = (
        box.scale * box.scaled_distance(points).clamp_max(1)[:, None] + 0.5 * box.wrap(points).abs()
    )
    return points + _BESIDE * spread * normal(generator, *points.shape).to(x)
