"""Short trials that find a plant's time scale and the size of input that moves it.

Windows, steps and exploration are all chosen from these, so a user may work in any units.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import repeat

import torch
from torch import Tensor

from sirl_torch._base.randomness import stream
from sirl_torch.core.integration import Solver
from sirl_torch.problems.task import ProblemTask

_MIDPOINT = Solver(method="midpoint")
_N_STARTS = 16
# The trials only prepare other runs, so each round of them takes at most this share of the budget.
_MOST_OF_BUDGET = 0.02

# A trial is one step, whose seconds begin here and grow by at most this factor in each round.
_FIRST_STEP = 1e-9
_MOST_STEP_CHANGE = 1e3
_MOST_ROUNDS = 20
# The step should move the state by these shares of the region. That is well above rounding, and
# still a straight line.
_LEAST_MOTION = 3e-4
_WANTED_MOTION = 1e-3
_MOST_MOTION = 1e-2

# An input should move the state at this share of the speed at which it drifts. An effect that the
# drift drowns leaves the policy poorly determined.
_SHARE_OF_DRIFT = 0.3
# An amplitude is at most this many times the input that the cost makes natural.
_MOST_AMPLIFICATION = 1e4
# An input that is held for a period may move the state by at most this share of the region.
_MOST_MOTION_IN_PERIOD = 0.5
# In a window of online learning, the fastest state moves about this share of the region.
_MOTION_IN_ONLINE_WINDOW = 0.2

# The trials lie along their first axis in this order.
_NO_INPUT = 0
_EACH_INPUT = slice(1, -1)
_UNDER_POLICY = -1


@dataclass(frozen=True)
class PlantScales:
    """How fast a plant is, and how hard it must be pushed.

    Attributes:
        speed: The fastest motion that was seen, in regions per second.
        amplitude: (m,): a size of each input that moves the plant, within the limits.
    """

    speed: float
    amplitude: Tensor

    @property
    def online_window(self) -> float:
        """A window in which the state moves well above noise, but only a little of the region."""
        return round_nicely(_MOTION_IN_ONLINE_WINDOW / self.speed)


@torch.no_grad()
def probe(task: ProblemTask, policy: Callable[[Tensor], Tensor] | None = None) -> PlantScales:
    """The plant's scales over the task's region. The trials are spent from the task's budget.

    From fixed states, it takes one short step with no input, one with each input alone, and one
    under `policy`.
    """
    # This refuses a task that has no plant.
    task.simulator()
    natural = task.natural_input()
    if natural.is_meta:
        return PlantScales(1.0, natural)
    largest_allowed = natural * torch.inf
    if task.input_limits is not None:
        largest_allowed = task.input_limits.abs().amax(-1)

    starts = task.region.sample(_N_STARTS, stream(0, "probe"))
    u = _trial_inputs(task, starts, natural, policy)
    motion, step = _measurable_motion(task, starts.expand(len(u), -1, -1), u)
    if not 0 < float(motion.abs().max()) <= _MOST_MOTION:
        # Nothing moves the plant, or no step is short enough for it.
        return PlantScales(1.0, natural.minimum(largest_allowed))

    # An input's effect is the speed that one unit of it adds to the drift, (m,).
    speeds = motion.abs().amax(-1) / step
    added_motion = (motion[_EACH_INPUT] - motion[_NO_INPUT]).abs().amax(-1).mean(-1)
    input_sizes = u[_EACH_INPUT, 0].diagonal().abs()
    effect = added_motion / step / input_sizes

    drift = speeds[_NO_INPUT].mean()
    against_drift = torch.where(effect > 0, _SHARE_OF_DRIFT * drift / effect, natural)
    amplitude = against_drift.clamp(natural, _MOST_AMPLIFICATION * natural)
    amplitude = amplitude.minimum(largest_allowed)
    if task.period is not None:
        amplitude = amplitude.minimum(_MOST_MOTION_IN_PERIOD / (effect * task.period))

    without_exploration = float(speeds[[_NO_INPUT, _UNDER_POLICY]].max())
    of_exploration = float((effect * amplitude).max())
    return PlantScales(max(without_exploration, of_exploration), amplitude)


def _trial_inputs(
    task: ProblemTask, starts: Tensor, natural: Tensor, policy: Callable[[Tensor], Tensor] | None
) -> Tensor:
    """The input of each trial from each start, (m + 2, starts, m)."""
    m = task.n_inputs
    u = starts.new_zeros(m + 2, len(starts), m)
    # An input that rests on its upper limit is tried downward.
    up = task.clip(natural.diag())
    down = task.clip(-natural.diag())
    u[_EACH_INPUT] = torch.where(up != 0, up, down)[:, None]
    if policy is not None:
        u[_UNDER_POLICY] = task.constrain(policy(starts), starts)
    return u


def _measurable_motion(task: ProblemTask, x: Tensor, u: Tensor) -> tuple[Tensor, float]:
    """How far one step moves each state, in regions, and the seconds of that step.

    The step is adjusted until the largest motion is neither lost in rounding nor curved. If no
    step achieves that, the last one that ran is returned.
    """
    plant = task.simulator()
    n_runs = len(x) * _N_STARTS
    longest_step = min(_MOST_OF_BUDGET * task.budget.left / n_runs, 1 / _FIRST_STEP)
    next_step = _FIRST_STEP
    for _ in range(_MOST_ROUNDS):
        step = min(next_step, longest_step)
        task.budget.require(step * n_runs, "the first trials")
        task.budget.spend(step * n_runs)
        motion = (_MIDPOINT.step(plant, x, step, repeat((u,))) - x) / task.region.scale

        largest = float(motion.abs().max())
        is_straight = largest <= _MOST_MOTION
        is_long_enough = largest >= _LEAST_MOTION or step == longest_step
        if is_straight and is_long_enough:
            break
        next_step = step * _step_change(largest)
    return motion, step


def _step_change(motion: float) -> float:
    """The factor on a step that would turn its largest motion into the wanted one."""
    if not math.isfinite(motion):
        return 1 / _MOST_STEP_CHANGE
    if motion == 0:
        return _MOST_STEP_CHANGE
    return min(_WANTED_MOTION / motion, _MOST_STEP_CHANGE)


def round_nicely(value: float) -> float:
    """The largest of 1, 2, 2.5 and 5 times a power of ten that is not above `value`."""
    power = 10.0 ** math.floor(math.log10(value))
    # Rounding may leave the quotient just below 1.
    mantissa = max(value / power, 1)
    return power * max(nice for nice in (1, 2, 2.5, 5) if nice <= mantissa)
