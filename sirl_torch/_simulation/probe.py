"""Short trials that find a plant's time scale and the size of input that moves it."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import repeat

import torch
from torch import Tensor

from sirl_torch._base.randomness import stream
from sirl_torch._problems.problem import Problem
from sirl_torch._simulation.solver import Solver

_TRIALS = 16
_SOLVER = Solver(method="midpoint")


@dataclass(frozen=True)
class Scales:
    rate: float  # the fastest motion seen, in regions per second
    amplitude: Tensor  # (m,)
    seconds: float  # the plant time that the trials took


@torch.no_grad()
def probe(problem: Problem, policy: Callable[[Tensor], Tensor] | None = None) -> Scales:
    """Run from fixed states with no input, then with each input alone, then under `policy`."""
    plant, scale, m = problem.simulator(), problem.region.scale, problem.n_inputs
    natural = problem.natural_input()
    if natural.is_meta:
        return Scales(1.0, natural, 0.0)
    room = natural * torch.inf
    if problem.input_limits is not None:
        room = problem.input_limits.abs().amax(-1)
    x = problem.region.sample(_TRIALS, stream(0, "probe")).expand(m + 2, -1, -1)
    u = x.new_zeros(m + 2, _TRIALS, m)
    u[1:-1] = problem.clip(natural.diag())[:, None]
    if policy is not None:
        u[-1] = problem.clip(policy(x[0]), x[0])

    step, seconds = 1e-9, 0.0
    for _ in range(20):  # lengthen the step until the motion is well above rounding
        moved = (_SOLVER.step(plant, x, step, repeat((u,))) - x) / scale
        seconds += step * x.shape[0] * _TRIALS
        largest = float(moved.abs().max())
        if 3e-4 <= largest <= 1e-2:
            break
        step *= min(1e-3 / largest, 1e3) if largest > 0 else 1e3 if largest == 0 else 1e-3
    else:
        return Scales(1.0, natural.minimum(room), 0.0)  # nothing moves the plant

    speeds = moved.abs().amax(-1) / step
    effect = (moved[1:-1] - moved[0]).abs().amax(-1).mean(-1) / step / u[1:-1, 0].diagonal()
    # An input that is drowned by the drift would leave the policy poorly determined.
    matched = torch.where(effect > 0, 0.3 * speeds[0].mean() / effect, natural)
    amplitude = matched.clamp(natural, 1e4 * natural).minimum(room)
    if problem.period is not None:  # held that long, it must not throw the state out of the region
        amplitude = amplitude.minimum(0.5 / (effect * problem.period))
    rate = max(float(speeds[[0, -1]].max()), float((effect * amplitude).max()))
    return Scales(rate, amplitude, seconds)
