"""Signals that were sampled at different times, brought to the same rows."""

from typing import NamedTuple

import numpy as np

# A reading is not interpolated across more than this many of its usual intervals.
_LONGEST_BRIDGE = 4
# Samples follow a signal if it moves by less than this share of its standard deviation from one to
# the next. A sine needs about 8 samples in a period for that, and unrelated values move by about 1.
_FOLLOWED_MOVE = 0.75


class Merged(NamedTuple):
    """K rows of a log, each with all its signals. NaN stands where one cannot be known.

    Attributes:
        rows: (K,), their numbers among the rows that were given.
        readings: (K, n).
        inputs: (K, m).
    """

    rows: np.ndarray
    readings: np.ndarray
    inputs: np.ndarray


def merged(
    times: np.ndarray,
    episodes: np.ndarray,
    readings: np.ndarray,
    inputs: np.ndarray,
    *,
    held: bool,
    whole_state: bool,
) -> Merged:
    """The log at the times of one of its readings.

    Args:
        times: (N,), which rise within each episode.
        episodes: (N,), the number of each row's episode. They never fall.
        readings: (N, n), with NaN where a row has no new sample.
        inputs: (N, m), likewise.
        held: Whether an input acts until its next sample. Each row then gets its mean until the
            next row. Otherwise it is interpolated.
        whole_state: Whether the readings are states, which are interpolated. Outputs keep their
            latest sample, since a predictor must not learn to read what comes later.
    """
    rows = _rows_to_keep(readings)
    reading_at_rows = _interpolated if whole_state else _latest
    new_readings = [reading_at_rows(times, episodes, column, rows) for column in readings.T]
    input_at_rows = _mean_until_next if held else _interpolated
    new_inputs = [input_at_rows(times, episodes, column, rows) for column in inputs.T]
    return Merged(rows, np.stack(new_readings, axis=1), np.stack(new_inputs, axis=1))


def follows_its_signal(samples: np.ndarray) -> bool:
    """Whether these successive samples are close enough to show the motion between them."""
    if len(samples) < 2:
        return False
    return bool(np.median(np.abs(np.diff(samples))) <= _FOLLOWED_MOVE * samples.std())


def _rows_to_keep(readings: np.ndarray) -> np.ndarray:
    """The rows of the slowest reading whose samples would still follow all faster readings.

    A slow reading that is interpolated to fast rows looks like a plant with hidden states. So that
    is done only where the fast readings need those rows.
    """
    rows_of_readings = [np.flatnonzero(np.isfinite(column)) for column in readings.T]
    slowest_first = np.argsort([len(rows) for rows in rows_of_readings], kind="stable")
    for place, reading in enumerate(slowest_first):
        rows = rows_of_readings[reading]
        faster = [readings[:, other] for other in slowest_first[place + 1 :]]
        if all(follows_its_signal(column[_latest_sample(column)[rows]]) for column in faster):
            break
    return rows


def _latest_sample(column: np.ndarray) -> np.ndarray:
    """For each row, the row of the latest sample up to it. Before any, it is that of the first."""
    is_sample = np.isfinite(column)
    return np.maximum.accumulate(np.where(is_sample, np.arange(len(column)), is_sample.argmax()))


def _next_sample(column: np.ndarray) -> np.ndarray:
    """For each row, the row of the next sample from it on. After all, it is that of the last."""
    return len(column) - 1 - _latest_sample(column[::-1])[::-1]


def _interpolated(
    times: np.ndarray, episodes: np.ndarray, column: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """A signal at these rows, on the line between its samples before and after each."""
    before = _latest_sample(column)[rows]
    after = _next_sample(column)[rows]
    interval = times[after] - times[before]
    share = (times[rows] - times[before]) / np.where(interval > 0, interval, 1.0)
    values = column[before] + share * (column[after] - column[before])

    is_between = (before < rows) & (rows < after) & (episodes[before] == episodes[after])
    is_known = (before == rows) | (is_between & (interval <= _longest_bridge(times, column)))
    return np.where(is_known, values, np.nan)


def _latest(
    times: np.ndarray, episodes: np.ndarray, column: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """A signal at these rows, as its latest sample gives it."""
    before = _latest_sample(column)[rows]
    age = times[rows] - times[before]
    is_recent = (age >= 0) & (age <= _longest_bridge(times, column))
    return np.where(is_recent & (episodes[before] == episodes[rows]), column[before], np.nan)


def _longest_bridge(times: np.ndarray, column: np.ndarray) -> float:
    """The most seconds that a signal may go without a sample, and still be known."""
    intervals = np.diff(times[np.isfinite(column)])
    intervals = intervals[intervals > 0]
    return _LONGEST_BRIDGE * float(np.median(intervals)) if len(intervals) else 0.0


def _mean_until_next(
    times: np.ndarray, episodes: np.ndarray, column: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The mean of a held signal from each of these rows to the next, or to its episode's end."""
    latest = _latest_sample(column)
    is_known = (latest <= np.arange(len(column))) & (episodes[latest] == episodes)
    acting = np.where(is_known, column[latest], np.nan)[rows[0] :]

    # Each row belongs to the step that begins at the kept row at or before it.
    starts = rows - rows[0]
    step = np.repeat(np.arange(len(rows)), np.diff(starts, append=len(acting)))
    seconds = np.diff(times, append=times[-1])[rows[0] :]
    next_episode = np.append(episodes[1:], -1)[rows[0] :]
    counts = next_episode == episodes[rows][step]

    # Only changes from the step's first value are averaged, so that a constant stays exact.
    first_value = acting[starts]
    changes = np.where(counts, (acting - first_value[step]) * seconds, 0.0)
    lengths = np.add.reduceat(np.where(counts, seconds, 0.0), starts)
    return first_value + np.add.reduceat(changes, starts) / np.where(lengths > 0, lengths, 1.0)
