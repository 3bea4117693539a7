"""Where a deep critic must be right: over a box, and all along the paths that start in it.

The value at a state is the cost of its whole path, and that path may leave the box. These functions
find out whether it does, follow the paths, and draw the states at which to put windows.
"""

from dataclasses import replace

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

# One policy brings back clearly more paths than another at this ratio. A smaller one is the luck
# of the starts.
CLEARLY_MORE = 1.2

# A box is tested at this many states, which count as on a face within this share of the box.
_FACE_STATES = 100
_ON_FACE = 1e-6
# An outward motion of less than this share of the usual motion does not count as leaving the box.
_NEGLIGIBLE_OUTWARD = 0.1

# States are drawn from a box this much wider, since a network is worst at the edge of its data.
_WIDENING = 1.15
# In many dimensions few uniform states come near the origin, so some shrink by up to this factor.
_MOST_SHRINKAGE = 0.02

# The plant's modes are fitted to this many windows for each state and input.
_WINDOWS_FOR_A_COLUMN = 10
# A path from afar gets this many time constants of the slowest mode in which to return.
_TIME_CONSTANTS = 30
# That mode counts as no slower than this share of the fastest, and than this many per second, so
# that a pole near the imaginary axis cannot make the paths endless.
_SLOWEST_SHARE = 0.01
_SLOWEST_DECAY = 1e-9

# Under exogenous states no path comes to rest, so each runs for the whole horizon. Only this many
# time constants are taken, so that the steady motion does not crowd out the way to it.
_TIME_CONSTANTS_TO_SETTLE = 5

_N_PATHS = 256
_WIDENING_FOR_PATHS = 1.05
# A path has returned within this share of the box, and is lost at this many regions.
_REST = 0.05
_FAR = 50.0
# The paths only show where to put windows, so they are integrated roughly.
_PATH_TOLERANCE = 1e-2
_PATH_STEPS = 400
# States scatter about a path by this share of their size, so that the critic's slope across the
# path is fitted too.
_SCATTER = 0.1


# The box itself.


def is_invariant(
    source: Simulator, policy: Policy, box: Region, generator: torch.Generator
) -> bool:
    """Whether the policy moves no state on the box's faces outward, to speak of."""
    x = box.edge(_FACE_STATES, generator)
    no_exploration = x.new_zeros(len(x))
    data = source.episodes(x, policy, no_exploration, box)
    some_escaped = int(data.first.sum()) < len(x)
    if some_escaped:
        return False

    is_last_of_episode = data.first.roll(-1)
    motion = (data.states[is_last_of_episode] - x) / box.scale
    on_upper_face = x >= box.high - _ON_FACE * box.scale
    on_lower_face = x <= box.low + _ON_FACE * box.scale
    outward = torch.where(on_upper_face, motion, 0.0)
    outward = torch.where(on_lower_face, -motion, outward)
    usual_motion = motion.norm(dim=-1).median()
    return bool(outward.max() <= _NEGLIGIBLE_OUTWARD * usual_motion)


def in_box(box: Region, size: int, generator: torch.Generator) -> Tensor:
    """Random states in and just past the box, (size, n). A third are drawn toward the origin."""
    x = box.widened(_WIDENING).sample(size, generator)
    exponents = uniform(generator, len(x[::3]), 1).abs()
    x[::3] *= (_MOST_SHRINKAGE**exponents).to(x)
    return x


# The paths that start in it.


def horizon(source: Simulator, policy: Policy, generator: torch.Generator) -> float:
    """Seconds in which a path can return: many times the slowest mode near the set point."""
    task = source.task
    near = task.region.scaled(_REST)
    starts = near.sample(_WINDOWS_FOR_A_COLUMN * (task.n_states + task.n_inputs), generator)
    data = source.episodes(starts, policy, region=near)
    model = fit_linear_model(collected_windows(data))

    gain = gain_at_origin(policy, task.origin)
    others = ~task.is_exogenous
    closed_loop = (model.A - model.B @ gain)[others][:, others]
    poles = torch.linalg.eigvals(closed_loop.nan_to_num())
    slowest = float(-poles.real.max())
    fastest = float(poles.abs().max())
    time_constants = _TIME_CONSTANTS_TO_SETTLE if task.exogenous else _TIME_CONSTANTS
    return time_constants / max(slowest, _SLOWEST_SHARE * fastest, _SLOWEST_DECAY)


def follow(
    source: Simulator, policy: Policy, box: Region, horizon: float, generator: torch.Generator
) -> Rollout:
    """The policy's paths from just past the box's faces. A third start further in.

    Under exogenous states, a path counts as `rested` if it is not lost.
    """
    starts = box.widened(_WIDENING_FOR_PATHS).edge(_N_PATHS, generator)
    shrinkage = uniform(generator, len(starts[::3]), 1).abs().sqrt()
    starts[::3] *= shrinkage.to(starts)
    box_over_region = float((box.scale / source.task.region.scale).max())
    paths = source.paths(
        starts,
        policy,
        horizon,
        rest=_REST * box_over_region,
        far=_FAR,
        tolerance=_PATH_TOLERANCE,
        steps=_PATH_STEPS,
    )
    if not source.task.exogenous:
        return paths
    return replace(paths, rested=paths.finished & ~paths.escaped)


def along(paths: Rollout, box: Region, size: int, generator: torch.Generator) -> Tensor:
    """Random states beside the paths that return, (size, n), evenly by arc length."""
    x = paths.states
    # The tiny addend lets the draw go on even if no step has a length.
    chances = _step_lengths(paths, box).flatten().cpu() + 1e-300
    steps = torch.multinomial(chances, size, replacement=True, generator=generator)
    step_starts = x[:-1].flatten(0, 1)[steps]
    step_ends = x[1:].flatten(0, 1)[steps]
    fractions = uniform(generator, size, 1).abs().to(x)
    on_paths = torch.lerp(step_starts, step_ends, fractions)

    # The scatter shrinks toward the set point, and grows with each entry that is large.
    distance = box.scaled_distance(on_paths).clamp_max(1)[:, None]
    state_size = box.scale * distance + 0.5 * box.wrap(on_paths).abs()
    return on_paths + _SCATTER * state_size * normal(generator, *on_paths.shape).to(x)


def _step_lengths(paths: Rollout, box: Region) -> Tensor:
    """The arc length of each step, (steps, paths), or zero on a path that does not return.

    Far from the box, a length is relative to the distance. No path's lengths add up to more than 1,
    so that a long one does not crowd out the others.
    """
    x = paths.states
    distance = box.scaled_distance(x)
    lengths = (x.diff(dim=0) / box.scale).norm(dim=-1) / (0.5 + distance[1:])
    lengths = torch.where(paths.rested, lengths, 0.0).nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)
    return lengths / lengths.sum(0).clamp_min(1.0)
