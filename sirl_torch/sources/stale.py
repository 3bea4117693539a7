"""Stale readings, which a logger repeats because it polls faster than a sensor reports.

A reading also repeats if it is quantised, or if the plant is at rest. What marks a stale one is
that it catches up: after the repeats it moves at once as far as it would have moved in that time.
A run of equal samples is called a *hold* here.
"""

import copy
from collections.abc import Sequence

import numpy as np
import torch

from sirl_torch._base.algebra import as_array
from sirl_torch.sources.merging import follows_its_signal, merged
from sirl_torch.sources.trajectories import Trajectories

# Fewer holds than this may each be a rest that ends in a real jump.
_FEWEST_HOLDS = 10
# A hold catches up if its mean speed is above this share of the speed that follows it. A plant
# that leaves rest after two equal samples has a half at the most.
_CATCHING_UP = 0.51
# A quantised reading repeats by chance about as often as it returns to its last value but one.
# A stale one has more than this many holds for each such return.
_HOLDS_PER_RETURN = 4


def without_stale_readings(
    data: Trajectories, names: Sequence[str]
) -> tuple[Trajectories, list[str]]:
    """The log at the times at which its readings were new, and a note if any were stale."""
    readings = as_array(data.states)
    first = data.first.cpu().numpy()
    is_new = np.ones(readings.shape, dtype=bool)
    is_new[1:] = (readings[1:] != readings[:-1]) | first[1:, None]

    stale = _stale_columns(data, is_new)
    if not stale:
        return data, []
    is_repeat = np.zeros_like(is_new)
    is_repeat[:, stale] = ~is_new[:, stale]
    cleaned = _at_new_readings(data, np.where(is_repeat, np.nan, readings))
    cleaned.had_stale_rows = len(cleaned) < len(data)

    counts = ", ".join(f"{is_repeat[:, column].sum():,} of {names[column]}" for column in stale)
    note = (
        f"The log has stale readings, which only repeat the one before: {counts}. Of its "
        f"{len(data):,} rows, {len(cleaned):,} were used."
    )
    return cleaned, [note]


def _stale_columns(data: Trajectories, is_new: np.ndarray) -> list[int]:
    """The numbers of the readings whose repeats are stale, given which samples differ, (N, n)."""
    times = as_array(data.times)
    readings = as_array(data.states)
    first = data.first.cpu().numpy()
    inputs = as_array(data.inputs)
    input_moves = (inputs != np.roll(inputs, 1, axis=0)).any(axis=1)
    follows_input_step = np.roll(input_moves, 1) & ~input_moves

    stale = []
    for column, (values, new) in enumerate(zip(readings.T, is_new.T, strict=True)):
        if not _holds_catch_up(times, first, values, np.flatnonzero(new)):
            continue
        # Where the new values are unrelated, the signal may truly move in steps: by itself while
        # other readings move on, or as a plant does that settles within one sample.
        moves_alone = is_new[~new].any()
        ends_hold = new & ~np.roll(new, 1)
        settles_at_once = follows_input_step[ends_hold].mean() > 0.5
        if follows_its_signal(values[new]) or not (moves_alone or settles_at_once):
            stale.append(column)
    return stale


def _holds_catch_up(
    times: np.ndarray, first: np.ndarray, values: np.ndarray, new_rows: np.ndarray
) -> bool:
    """Whether a reading, (N,), has more holds than chance gives, and most of them catch up."""
    # Each new value is judged with the two that follow it in its episode.
    start = new_rows[:-2]
    end = new_rows[1:-1]
    following = new_rows[2:]
    in_one_episode = ~first[end] & ~first[following]
    is_hold = in_one_episode & (end - start > 1)
    n_returns = (in_one_episode & (values[following] == values[start])).sum()
    if is_hold.sum() < _FEWEST_HOLDS + _HOLDS_PER_RETURN * n_returns:
        return False

    start = start[is_hold]
    end = end[is_hold]
    following = following[is_hold]
    speed = np.abs(values[end] - values[start]) / (times[end] - times[start])
    next_speed = np.abs(values[following] - values[end]) / (times[following] - times[end])
    keeps_pace = speed > _CATCHING_UP * next_speed

    # A quantised reading leaves a hold for the next of its levels, however those are spaced.
    levels = np.unique(values[new_rows])
    levels_moved = np.searchsorted(levels, values[end]) - np.searchsorted(levels, values[start])
    skips_levels = np.abs(levels_moved) > 1
    return bool((keeps_pace & skips_levels).mean() > 0.5)


def _at_new_readings(data: Trajectories, readings: np.ndarray) -> Trajectories:
    """A copy with these readings, (N, n), merged into rows that have no NaN."""
    held = not torch.equal(data.inputs, data.inputs_before)
    episodes = data.episodes.cpu().numpy()
    log = merged(
        as_array(data.times),
        episodes,
        readings,
        as_array(data.inputs),
        held=held,
        whole_state=data.whole_state,
    )

    cleaned = copy.copy(data)
    cleaned.times = data.times[torch.from_numpy(log.rows)]
    cleaned.states = torch.from_numpy(log.readings).to(data.states)
    cleaned.inputs = torch.from_numpy(log.inputs).to(data.inputs)
    cleaned.inputs_before = cleaned.inputs.roll(1, 0) if held else cleaned.inputs
    begins_episode = np.diff(episodes[log.rows], prepend=-1) != 0
    cleaned.first = torch.from_numpy(begins_episode).to(data.first)
    is_complete = cleaned.states.isfinite().all(-1)
    return cleaned.select(is_complete.nonzero()[:, 0])
