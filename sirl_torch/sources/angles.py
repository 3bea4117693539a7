"""Declared angles: the tests that they are in radians, and a log's angles on one turn."""

import copy
import math

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError
from sirl_torch.core.region import wrapped
from sirl_torch.problems.problem import Problem
from sirl_torch.sources.trajectories import Trajectories

# A region may reach a whole turn to either side. The margin lets 2 pi be rounded up to 6.3 or 6.5.
_WIDEST_REGION = 2.1 * math.tau
# Within this angle of the far side of the circle, a log is not cut each time that it crosses. So a
# pendulum that hangs there stays in one piece.
_FAR_SIDE = math.pi / 4
# An angle cannot be followed if this share of its moves exceed a quarter of a turn. Half of them
# do if the numbers are unrelated on the circle. The rest of the margin is for spikes and restarts.
_MOST_LARGE_MOVES = 0.2
# A move is a wrap in degrees if it is within this many degrees of 360.
_NEAR_360 = 20


def check_region_in_radians(problem: Problem) -> None:
    """Raise `InputError` if the region of a declared angle spans many turns."""
    region = problem.region
    if region.low.is_meta:
        return
    for angle in region.angles:
        low, high = region.bounds[angle].tolist()
        if high - low > _WIDEST_REGION:
            raise InputError(
                "problem.region",
                f"the angle {problem.state_names[angle]} runs from {low:.6g} to {high:.6g}, which "
                f"is {(high - low) / math.tau:.1f} turns, since angles are in radians; convert it "
                "to radians, or take it out of `angles`",
            )


def on_nearest_turn(data: Trajectories, problem: Problem) -> tuple[Trajectories, list[str]]:
    """The log with each declared angle continuous, and on the turn nearest to the set point.

    It makes no difference where the logger wrapped an angle, or whether it counted on. Where an
    angle goes round, a new episode begins on the far side of the circle. So each pass by the set
    point has the set point's own numbers. A note tells of each angle that was changed.
    """
    notes = []
    for angle in problem.region.angles:
        name = problem.state_names[angle]
        logged = data.states[:, angle]
        _check_log_in_radians(name, logged, data.first)
        turns = _turns_from_set_point(logged - float(problem.set_point[angle]), data.first)
        if turns.any():
            data, note = _turned_back(data, angle, name, turns)
            notes.append(note)
    return data, notes


def _check_log_in_radians(name: str, logged: Tensor, first: Tensor) -> None:
    """Raise `InputError` if the samples of an angle, (N,), cannot be radians."""
    moves = logged.diff()[~first[1:]]
    moves = moves[moves != 0]
    moves_on_circle = wrapped(moves[:, None], [0]).abs()
    n_large_moves = int((moves_on_circle > math.pi / 2).sum())

    wraps_at_360 = ((moves.abs() - 360).abs() < _NEAR_360).any()
    # A spike may also move by 360, but then the other samples do not fill the range in between.
    fills_range = len((logged / _NEAR_360).round().unique()) > 3
    spans_360 = abs(float(logged.max() - logged.min()) - 360) < _NEAR_360
    if wraps_at_360 and spans_360 and fills_range:
        fault = "wraps round at 360"
    elif n_large_moves > _MOST_LARGE_MOVES * len(moves):
        fault = f"moves by more than a quarter of a turn in {n_large_moves:,} of its steps"
    else:
        return
    raise InputError(
        "data",
        f"the angle {name} {fault}, and angles are in radians; convert it to radians, log it "
        "faster, or take it out of `angles`",
    )


def _turns_from_set_point(deviation: Tensor, first: Tensor) -> Tensor:
    """The whole turns, (N,), to take from each sample of an angle's deviation, (N,)."""
    nearest_turn = torch.round(deviation / math.tau)
    turn_below = torch.floor(deviation / math.tau)
    past_far_side = deviation - math.tau * turn_below - math.pi
    is_far = past_far_side.abs() < _FAR_SIDE

    # Each stay on the far side goes, as a whole, to the side on which it lies on average.
    begins_stay = first | (is_far != is_far.roll(1))
    stay = begins_stay.cumsum(0) - 1
    sums = torch.zeros_like(deviation).index_add(0, stay, past_far_side)
    lies_past = sums[stay] > 0
    turn_of_stay = torch.where(lies_past, turn_below + 1, turn_below)
    return torch.where(is_far, turn_of_stay, nearest_turn).detach()


def _turned_back(
    data: Trajectories, angle: int, name: str, turns: Tensor
) -> tuple[Trajectories, str]:
    """A copy with these turns, (N,), taken from one state and cut where it goes round; a note."""
    data = copy.copy(data)
    data.states = data.states.clone()
    data.states[:, angle] -= math.tau * turns

    goes_round = torch.zeros_like(data.first)
    goes_round[1:] = data.states[:, angle].diff().abs() > math.pi
    goes_round &= ~data.first
    data.first = data.first | goes_round

    note = (
        f"The angle {name} is taken in radians, and {int(turns.count_nonzero()):,} of its samples "
        "were moved by whole turns toward the set point."
    )
    if goes_round.any():
        note += f" The log is cut at {int(goes_round.sum()):,} passes of the circle's far side."
    return data, note
