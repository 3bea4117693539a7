"""Spikes: a few samples of a reading that leave its path abruptly, and come back to it.

Each step of a reading is compared with the median speed of the steps around it. What is left over
is the step's *surprise*. A step in the input only changes the speed, so it gives next to none. A
real jump of the state gives one large surprise. A spike gives two or more, which cancel.
"""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d

from sirl_torch._base.algebra import as_array
from sirl_torch.sources.trajectories import LONGEST_SPIKE, Trajectories, running_median

# A surprise stands out if it is this many times the upper quartile of the others. For white noise,
# that is a sample about 13 standard deviations off.
_STANDS_OUT = 8
# The others are those of the whole log, and also those within this many steps.
_NEIGHBOURHOOD = 20
# A reading has come back if it ends within this share of the spike's height from its path.
_COMES_BACK = 0.25
# An input steps if it moves by more than this many times its median move.
_INPUT_STEP = 4
# A fast state may answer a step in the input like a spike, within this many rows.
_ANSWER_ROWS = 2 * LONGEST_SPIKE + 1
# Two gaps between a reading's levels are the same if they differ by no more than this share.
_SAME_GAP = 0.01
# A reading's range leaves out this many of its samples on each side.
_OUTSIDE_RANGE = 5


def without_spikes(data: Trajectories, names: Sequence[str]) -> tuple[Trajectories, list[str]]:
    """The log with its spikes interpolated over, and a note if it had any."""
    if len(data.steps()) < 2 * _NEIGHBOURHOOD:
        return data, []
    times = as_array(data.times)
    first = data.first.cpu().numpy()
    logged = as_array(data.states)
    input_steps = _rows_of_input_steps(as_array(data.inputs), first)

    columns = [_mended(times, first, values, input_steps) for values in logged.T]
    readings = np.stack(columns, axis=1)
    n_spikes = (readings != logged).sum(0)
    if not n_spikes.any():
        return data, []

    cleaned = copy.copy(data)
    cleaned.states = torch.from_numpy(readings).to(data.states)
    counts = ", ".join(f"{n:,} of {name}" for n, name in zip(n_spikes, names, strict=True) if n)
    note = f"The log has spikes. These samples were replaced from their neighbours: {counts}."
    return cleaned, [note]


def _rows_of_input_steps(inputs: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Whether some input steps to a new value at each row, (N,)."""
    moves = np.abs(np.diff(inputs, axis=0, prepend=inputs[:1]))
    return (moves > _INPUT_STEP * np.median(moves, axis=0)).any(axis=1) & ~first


def _mended(
    times: np.ndarray, first: np.ndarray, values: np.ndarray, input_steps: np.ndarray
) -> np.ndarray:
    """One reading, (N,), with its spikes replaced."""
    # Step k leads from row `rows[k]` to the next row, in the same episode.
    rows = np.flatnonzero(~first[1:])
    moves = values[rows + 1] - values[rows]
    if not moves.any():
        return values
    seconds = times[rows + 1] - times[rows]
    usual_speed = running_median(moves / seconds)
    surprises = np.abs(moves - usual_speed * seconds)
    limits = _STANDS_OUT * _ordinary_surprises(surprises, moves, input_steps[rows])

    wild = np.flatnonzero(surprises > limits)
    wild = wild[~_is_flicker(values, rows[wild])]

    mended = values.copy()
    for entry, exit in _bursts(wild, first.cumsum()[rows]):
        span = slice(rows[entry], rows[exit] + 2)
        mended[span] = _bridged(times[span], values[span], usual_speed[entry], limits[entry])
    return _with_ends_mended(mended, first)


def _ordinary_surprises(
    surprises: np.ndarray, moves: np.ndarray, input_steps: np.ndarray
) -> np.ndarray:
    """For each step, the size of a surprise that would be nothing unusual there."""
    # A quantised reading may flicker by its least moves, though most of its surprises are zero.
    least_move = np.quantile(np.abs(moves[moves != 0]), 0.1)
    ordinary = np.full(len(surprises), max(np.quantile(surprises, 0.75), least_move))

    if input_steps.any():
        half = _ANSWER_ROWS // 2
        largest_ahead = maximum_filter1d(surprises, _ANSWER_ROWS, origin=-half, mode="constant")
        usual_answer = np.median(largest_ahead[input_steps])
        answers = maximum_filter1d(input_steps, _ANSWER_ROWS, origin=half, mode="constant")
        ordinary[answers] = np.maximum(ordinary[answers], usual_answer)

    # The neighbourhood is slow to judge, so that is done only where it could matter.
    suspects = np.flatnonzero(surprises > _STANDS_OUT * ordinary)
    padded = np.pad(surprises, _NEIGHBOURHOOD, mode="reflect")
    around = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURHOOD + 1)[suspects]
    if len(suspects):
        ordinary[suspects] = np.maximum(ordinary[suspects], np.quantile(around, 0.75, axis=1))
    return ordinary


def _is_flicker(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Whether the step from each of these rows goes to the next of some evenly spaced levels.

    A reading that is written to a few significant digits has coarse levels where it is large.
    """
    levels = np.unique(values)
    level_before = np.searchsorted(levels, values[rows])
    level_after = np.searchsorted(levels, values[rows + 1])
    lower_level = np.minimum(level_before, level_after)

    gaps = np.diff(levels, prepend=np.nan, append=np.nan)
    own_gap = gaps[lower_level + 1]
    as_below = np.isclose(own_gap, gaps[lower_level], rtol=_SAME_GAP, atol=0)
    as_above = np.isclose(own_gap, gaps.take(lower_level + 2, mode="clip"), rtol=_SAME_GAP, atol=0)
    return (np.abs(level_after - level_before) == 1) & (as_below | as_above)


def _bursts(steps: np.ndarray, episodes: np.ndarray) -> list[tuple[int, int]]:
    """The first and the last of each group of these steps that lie close together in an episode."""
    is_apart = (np.diff(steps) > LONGEST_SPIKE) | (np.diff(episodes[steps]) != 0)
    groups = np.split(steps, np.flatnonzero(is_apart) + 1)
    return [(group[0], group[-1]) for group in groups if len(group) > 1]


def _bridged(times: np.ndarray, values: np.ndarray, speed: float, limit: float) -> np.ndarray:
    """These samples, with the wild ones on the line between the ends, if the last has come back."""
    line = np.interp(times, times[[0, -1]], values[[0, -1]])
    heights = np.abs(values - line)
    miss = abs(values[-1] - values[0] - speed * (times[-1] - times[0]))
    if miss > _COMES_BACK * heights.max():
        return values
    return np.where(heights > limit / 2, line, values)


def _with_ends_mended(values: np.ndarray, first: np.ndarray) -> np.ndarray:
    """A reading whose episodes neither begin nor end with a spike.

    Such a sample has no path to come back to. So it counts as a spike only if it lies further
    from its neighbour than the reading's whole range is wide.
    """
    in_order = np.sort(values)
    low = in_order[_OUTSIDE_RANGE]
    high = in_order[-1 - _OUTSIDE_RANGE]
    begins = np.flatnonzero(first)
    ends = np.append(begins[1:], len(values)) - 1
    has_three_rows = ends - begins >= 2

    mended = values.copy()
    for rows, inward in ((begins[has_three_rows], 1), (ends[has_three_rows], -1)):
        neighbour = values[rows + inward]
        next_move = neighbour - values[rows + 2 * inward]
        move = np.abs(values[rows] - neighbour)
        is_spike = (move > high - low) & (move > _STANDS_OUT * np.abs(next_move))
        mended[rows[is_spike]] = (neighbour + next_move)[is_spike]
    return mended
