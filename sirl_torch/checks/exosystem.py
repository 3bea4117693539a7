"""How the exogenous states move: whether they stay bounded, and over what time they repeat."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny
from sirl_torch.control.controller import Controller
from sirl_torch.problems.exogenous import Exosystem, local_exosystem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.rollout import FAR, roll_out

# A linear exosystem is looked at so many times, which are spaced by equal ratios.
_TIMES = 200
# It grows if it is this many times further out at the later half of them than at the earlier.
_GROWTH_IF_LINEAR = 3.0
# Any other is run for this many times the time in which it crosses the region.
_CROSSINGS = 100
# It grows if it is this many times further out in the second half of that time than in the first.
_GROWTH_IF_SIMULATED = 1.1


@dataclass(frozen=True)
class ExogenousMotion:
    """What the exogenous states do by themselves.

    Attributes:
        are_bounded: Whether they stay within some distance of the set point.
        cycle: The seconds of their slowest oscillation, or 0 if they have none.
    """

    are_bounded: bool
    cycle: float


def exogenous_motion(task: ProblemTask, edge: Tensor) -> ExogenousMotion:
    """Their motion from the states `edge`, (N, n). A nonlinear exosystem spends plant time."""
    exosystem = Exosystem(task)
    scale = task.region.scale
    w = torch.where(task.is_exogenous, edge, 0.0)
    speed = float((exosystem.drift(w) / scale).abs().max())
    if speed == 0:
        return ExogenousMotion(are_bounded=True, cycle=0.0)

    # Steps as wide as the region give a linear exosystem's matrix to the last digit.
    S = exosystem.slope(scale)
    if is_linear_map(exosystem.drift, S, w, scale):
        are_bounded = _is_bounded_if_linear(task, S, w, speed)
        may_turn = any(i in task.region.angles for i in task.exogenous)
    else:
        S = local_exosystem(task)
        are_bounded = _is_bounded_if_simulated(task, w.unique(dim=0), speed)
        may_turn = True

    frequencies = torch.linalg.eigvals(S.nan_to_num()).imag
    # A double pole at zero, which is a ramp's, may split by the square root of the rounding.
    frequencies = frequencies[frequencies > torch.finfo(w.dtype).eps ** 0.3 * speed]
    if len(frequencies) > 0:
        return ExogenousMotion(are_bounded, math.tau / float(frequencies.min()))
    return ExogenousMotion(are_bounded, math.tau / speed if may_turn else 0.0)


def is_linear_map(
    function: Callable[[Tensor], Tensor], matrix: Tensor, x: Tensor, scale: Tensor
) -> bool:
    """Whether the function is x @ matrix' at the states x, (N, n), and far beyond them too."""
    for states in (x, FAR * x):
        linear = states @ matrix.T / scale
        tolerance = torch.finfo(x.dtype).eps ** 0.5 * linear.abs().max()
        if not (function(states) / scale - linear).abs().max() <= tolerance:
            return False
    return True


def _is_bounded_if_linear(task: ProblemTask, S: Tensor, w: Tensor, speed: float) -> bool:
    """By the solution itself, since a ramp grows although its poles are on the axis."""
    # At longer times, the rounding of a sine's poles would pass for growth.
    most_crossings = torch.finfo(w.dtype).eps ** -0.5
    crossings = torch.logspace(-1, math.log10(most_crossings), _TIMES, dtype=torch.float64)
    transitions = torch.linalg.matrix_exp(crossings[:, None, None] / speed * S.cpu().double())
    distance = task.region.scaled_distance(w @ transitions.to(w).mT)
    earlier, later = distance.chunk(2)
    return bool(later.isfinite().all() and later.max() <= _GROWTH_IF_LINEAR * earlier.max())


def _is_bounded_if_simulated(task: ProblemTask, w: Tensor, speed: float) -> bool:
    duration = _CROSSINGS / speed
    task.budget.require(len(w) * duration, "the exogenous states")
    idle = Controller.around(
        lambda x: x.new_zeros(*x.shape[:-1], task.n_inputs), task.origin, task.n_inputs, None
    )
    paths = roll_out(task.changed(plant=Exosystem(task)), idle, w, duration)
    distance = task.region.scaled_distance(paths.states)
    is_late = paths.times > paths.times[-1] / 2
    growth = distance[is_late].max() / distance[~is_late].max().clamp_min(tiny(w))
    return bool(not paths.escaped.any() and growth <= _GROWTH_IF_SIMULATED)
