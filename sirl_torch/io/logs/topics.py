"""Logs with one topic in each row: a row holds some of the signals, and its other cells are empty.

Message buses are recorded so. Each topic has its own times, and often its own rate.
"""

from typing import NamedTuple

import numpy as np


class Moments(NamedTuple):
    """K rows in the order of time, no two of which share both episode and time.

    Attributes:
        rows: (K,), the number of the first of the given rows that went into each.
        signals: (K, columns), with NaN where a signal has no sample at that time.
    """

    rows: np.ndarray
    signals: np.ndarray


def has_topics(signals: np.ndarray) -> bool:
    """Whether empty cells are the form of a table, (N, columns), and not a fault in some rows.

    That is so if a complete row is seldom followed by another.
    """
    is_complete = np.isfinite(signals).all(axis=1)
    n_complete_pairs = (is_complete[:-1] & is_complete[1:]).sum()
    return not is_complete.all() and bool(2 * n_complete_pairs <= is_complete.sum())


def each_topic_advances(times: np.ndarray, episodes: np.ndarray, signals: np.ndarray) -> bool:
    """Whether no signal's own times fall within an episode. Topics may arrive out of turn."""
    for has_sample in np.isfinite(signals).T:
        same_episode = np.diff(episodes[has_sample]) == 0
        if (np.diff(times[has_sample])[same_episode] < 0).any():
            return False
    return True


def by_moment(times: np.ndarray, episodes: np.ndarray, signals: np.ndarray) -> Moments:
    """The rows sorted by time, with those of one time joined. Each signal keeps its last sample."""
    order = np.lexsort((times, episodes))
    is_later = (np.diff(times[order]) != 0) | (np.diff(episodes[order]) != 0)
    begins_moment = np.r_[True, is_later]
    starts = np.flatnonzero(begins_moment)

    in_order = signals[order]
    row_of_sample = np.where(np.isfinite(in_order), np.arange(len(order))[:, None], -1)
    last_sample = np.maximum.reduceat(row_of_sample, starts, axis=0)
    joined = np.take_along_axis(in_order, last_sample, axis=0)
    return Moments(order[starts], np.where(last_sample >= 0, joined, np.nan))
