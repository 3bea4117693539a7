"""Short trials that find a plant's time scale and the size of input that moves it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import repeat

import torch
from torch import Tensor

from sirl_torch._base.randomness import stream
from sirl_torch.core.integration import Solver
from sirl_torch.problems.task import ProblemTask

_TRIALS, _FIRST_STEP = 16, 1e-9
_LEAST_MOTION, _MOST_MOTION = 3e-4, 1e-2  # of the region: above rounding, and still a straight line
_MOST_OF_BUDGET = 0.02  # the trials only prepare other runs
_AGAINST_DRIFT = 0.3  # an input's effect; one that is drowned leaves the policy poorly determined
_SOLVER = Solver(method="midpoint")


@dataclass(frozen=True)
class PlantScales:
    speed: float  # the fastest motion seen, in regions per second
    amplitude: Tensor  # (m,)

    @property
    def online_window(self) -> float:
        """Long enough for the state to move well above noise, and short beside its motion."""
        return round_nicely(0.2 / self.speed)


@torch.no_grad()
def probe(task: ProblemTask, policy: Callable[[Tensor], Tensor] | None = None) -> PlantScales:
    """Run from fixed states with no input, then with each input alone, then under `policy`."""
    plant, scale, m = task.simulator(), task.region.scale, task.n_inputs
    natural = task.natural_input()
    if natural.is_meta:
        return PlantScales(1.0, natural)
    room = natural * torch.inf
    if task.input_limits is not None:
        room = task.input_limits.abs().amax(-1)
    x = task.region.sample(_TRIALS, stream(0, "probe")).expand(m + 2, -1, -1)
    u = x.new_zeros(m + 2, _TRIALS, m)
    up, down = task.clip(natural.diag()), task.clip(-natural.diag())
    u[1:-1] = torch.where(up != 0, up, down)[:, None]
    if policy is not None:
        u[-1] = task.constrain(policy(x[0]), x[0])

    step, runs = _FIRST_STEP, len(x) * _TRIALS
    longest = min(_MOST_OF_BUDGET * task.budget.left / runs, 1 / _FIRST_STEP)
    for _ in range(20):  # lengthen the step until the motion is well above rounding
        step = min(step, longest)
        task.budget.require(step * runs, "the first trials")
        task.budget.spend(step * runs)
        moved = (_SOLVER.step(plant, x, step, repeat((u,))) - x) / scale
        largest = float(moved.abs().max())
        if largest <= _MOST_MOTION and (largest >= _LEAST_MOTION or step == longest):
            break
        step *= min(1e-3 / largest, 1e3) if largest > 0 else 1e3 if largest == 0 else 1e-3
    if not 0 < largest <= _MOST_MOTION:
        return PlantScales(1.0, natural.minimum(room))  # nothing moves the plant
    speeds = moved.abs().amax(-1) / step
    effect = (moved[1:-1] - moved[0]).abs().amax(-1).mean(-1) / step / u[1:-1, 0].diagonal().abs()
    matched = torch.where(effect > 0, _AGAINST_DRIFT * speeds[0].mean() / effect, natural)
    amplitude = matched.clamp(natural, 1e4 * natural).minimum(room)
    if task.period is not None:  # held that long, it must not throw the state out of the region
        amplitude = amplitude.minimum(0.5 / (effect * task.period))
    rate = max(float(speeds[[0, -1]].max()), float((effect * amplitude).max()))
    return PlantScales(rate, amplitude)


def round_nicely(value: float) -> float:
    """The largest of 1, 2, 2.5 and 5 times a power of ten that is not above `value`."""
    power = 10.0 ** math.floor(math.log10(value))
    return power * max(step for step in (1, 2, 2.5, 5) if step <= max(value / power, 1))
