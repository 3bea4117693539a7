"""Medians and quartiles over seeds. A failed run is infinite, which a mean could not bear."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sirl_torch.reporting.comparison.runs import Curve

# A band has at most this many points, which is more than a printed figure can show.
_MOST_POINTS = 2000


class Spread(NamedTuple):
    """One number over the runs of a group."""

    median: float
    lower_quartile: float
    upper_quartile: float
    least: float
    most: float


class Band(NamedTuple):
    """One metric over the runs of a group, at common positions. Each is (T,)."""

    positions: np.ndarray
    median: np.ndarray
    lower_quartile: np.ndarray
    upper_quartile: np.ndarray


def spread_of(values: Iterable[float | None]) -> Spread | None:
    """The spread of the values that are known, or None if none is."""
    known = np.array([value for value in values if value is not None])
    if len(known) == 0:
        return None
    return Spread(*(float(_quantile(known, share)) for share in (0.5, 0.25, 0.75, 0.0, 1.0)))


def band_of(curves: Sequence[Curve], *, ends_are_final: bool) -> Band:
    """The curves' median and quartiles, wherever all of them are known.

    Each curve keeps its value until its next point, so their positions need not be the same.

    Args:
        curves: At least one.
        ends_are_final: Whether a curve keeps its last value for good, as that of a fit does. One
            that ends at infinity always does.
    """
    positions = np.unique(np.concatenate([curve.positions for curve in curves]))
    start = max(curve.positions[0] for curve in curves)
    positions = positions[positions >= start]
    if not ends_are_final:
        ends = [curve.positions[-1] for curve in curves if np.isfinite(curve.values[-1])]
        positions = positions[positions <= min(ends, default=np.inf)]
    if len(positions) > _MOST_POINTS:
        # The first half stays as it is, since a logarithmic axis spreads those points out.
        n_kept = _MOST_POINTS // 2
        later = np.linspace(n_kept, len(positions) - 1, n_kept).round().astype(int)
        positions = np.concatenate([positions[:n_kept], positions[later]])

    rows = []
    for curve in curves:
        latest = np.searchsorted(curve.positions, positions, side="right") - 1
        rows.append(curve.values[latest])
    values = np.stack(rows)
    return Band(positions, *(_quantile(values, share) for share in (0.5, 0.25, 0.75)))


def _quantile(values: np.ndarray, share: float) -> np.ndarray:
    """NumPy's quantile over the first axis, but infinite where that gives NaN beside infinity."""
    ordered = np.sort(values, axis=0)
    below, fraction = divmod(share * (len(ordered) - 1), 1)
    lower = ordered[int(below)]
    if fraction == 0:
        return lower
    return (1 - fraction) * lower + fraction * ordered[int(below) + 1]
