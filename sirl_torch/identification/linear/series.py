"""A log as NumPy arrays, for the models that are fitted to its samples."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sirl_torch._base.algebra import as_array
from sirl_torch.sources.trajectories import Trajectories

# Of a longer log, only about this many rows are kept, in `_KEPT_PARTS` parts.
_MOST_ROWS = 40_000
_KEPT_PARTS = 8
# A step is uneven if it differs from the period by more than `_STEP_TOLERANCE` of it. A log is
# interpolated once `_UNEVEN_SHARE` of its steps are uneven.
_STEP_TOLERANCE = 0.1
_UNEVEN_SHARE = 0.02
# A column is constant if it varies by no more than this share of its magnitude.
_ROUNDING = 1e-13
# A regression ignores the directions whose singular value is below this share of the largest.
_RANK_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Series:
    """The N samples of a log, which fall into one or more unbroken stretches.

    Row k holds y at a sample, and the mean input and the length of the step that follows it.
    """

    y: np.ndarray  # (N, p)
    u: np.ndarray  # (N, m)
    steps: np.ndarray  # (N,), in seconds
    first: np.ndarray  # (N,): whether the row begins a stretch
    period: float  # the median step

    @classmethod
    def of(cls, data: Trajectories) -> "Series":
        """The series of a log or, if the log is long, of the parts where the input moves most."""
        period = float(data.steps().median())
        first = data.first.cpu().numpy().copy()
        # No step follows the last row of a stretch, so it keeps its input and gets the period.
        last = np.roll(first, -1)

        times = as_array(data.times)
        steps = np.where(last, period, np.roll(times, -1) - times)
        u_at_start = as_array(data.inputs)
        u_at_end = np.roll(as_array(data.inputs_before), -1, axis=0)
        u = np.where(last[:, None], u_at_start, (u_at_start + u_at_end) / 2)

        series = cls(as_array(data.states), u, steps, first, period)
        if len(series) <= _MOST_ROWS:
            return series
        return series._most_excited_parts()

    def __len__(self) -> int:
        return len(self.y)

    @property
    def n_outputs(self) -> int:
        return self.y.shape[1]

    @property
    def n_inputs(self) -> int:
        return self.u.shape[1]

    @property
    def age(self) -> np.ndarray:
        """For each row, how many rows come before it in its stretch."""
        rows = np.arange(len(self))
        stretch_start = np.maximum.accumulate(np.where(self.first, rows, 0))
        return rows - stretch_start

    def rows_after(self, lags: int) -> np.ndarray:
        """The indices of the rows that have at least `lags` rows before them in their stretch."""
        return np.flatnonzero(self.age >= lags)

    def past(self, rows: np.ndarray, lags: int) -> np.ndarray:
        """The samples [y, u] before each of these rows, the latest first: (rows, lags, p + m)."""
        samples = np.hstack([self.y, self.u])
        return samples[rows[:, None] - np.arange(1, lags + 1)]

    def select(self, rows: np.ndarray) -> "Series":
        """The series of these rows, in which a new stretch begins after each gap."""
        follows_gap = np.diff(rows, prepend=-2) != 1
        first = self.first[rows] | follows_gap
        return Series(self.y[rows], self.u[rows], self.steps[rows], first, self.period)

    def delayed(self, delays: np.ndarray) -> "Series":
        """The series with input j moved `delays[j]` rows later, to where it acts.

        Each stretch loses its first rows, at which the acting input is not known.
        """
        columns = [np.roll(column, delay) for column, delay in zip(self.u.T, delays, strict=True)]
        shifted = replace(self, u=np.stack(columns, axis=1))
        return shifted.select(self.rows_after(int(delays.max())))

    def evened(self) -> "Series":
        """The series interpolated to even samples, unless its samples are nearly even already."""
        is_uneven = np.abs(self.steps / self.period - 1) > _STEP_TOLERANCE
        if np.mean(is_uneven) < _UNEVEN_SHARE:
            return self
        breaks = np.flatnonzero(self.first)[1:]
        stretches = [self._resampled(rows) for rows in np.split(np.arange(len(self)), breaks)]
        return Series(
            y=np.concatenate([stretch.y for stretch in stretches]),
            u=np.concatenate([stretch.u for stretch in stretches]),
            steps=np.concatenate([stretch.steps for stretch in stretches]),
            first=np.concatenate([stretch.first for stretch in stretches]),
            period=self.period,
        )

    def _resampled(self, rows: np.ndarray) -> "Series":
        """The rows of one stretch, interpolated to steps of exactly one period."""
        # An edge is where a step begins or ends, so there is one more than there are samples.
        edges = np.hstack([0, self.steps[rows].cumsum()])
        times = edges[:-1]
        n_samples = int(times[-1] / self.period) + 1
        new_edges = self.period * np.arange(n_samples + 1)
        new_times = new_edges[:-1]

        y = [np.interp(new_times, times, column) for column in self.y[rows].T]
        # Interpolating the input's integral gives its mean over each new step.
        u_integral = (self.u[rows] * self.steps[rows, None]).cumsum(0)
        u_integral = np.pad(u_integral, ((1, 0), (0, 0)))
        u = [np.diff(np.interp(new_edges, edges, column)) / self.period for column in u_integral.T]
        return Series(
            y=np.stack(y, axis=1),
            u=np.stack(u, axis=1),
            steps=np.full(n_samples, self.period),
            first=new_times == 0,
            period=self.period,
        )

    def _most_excited_parts(self) -> "Series":
        """About `_MOST_ROWS` rows, from the parts of the series in which the input moves most."""
        input_scale = spread(self.u)

        def excitation(rows: np.ndarray) -> float:
            return (self.u[rows].std(0) / input_scale).sum()

        n_parts = math.ceil(len(self) * _KEPT_PARTS / _MOST_ROWS)
        parts = np.array_split(np.arange(len(self)), n_parts)
        kept = sorted(parts, key=excitation, reverse=True)[:_KEPT_PARTS]
        return self.select(np.sort(np.concatenate(kept)))


def spread(values: np.ndarray) -> np.ndarray:
    """The standard deviation of each column, or 1 for a constant column."""
    std = values.std(0)
    varies = std > _ROUNDING * np.abs(values).max(0)
    return np.where(varies, std, 1.0)


def regress(regressors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The weights W that minimise |regressors W - targets|, whatever the regressors' units."""
    norms = np.linalg.norm(regressors, axis=0)
    norms[norms == 0] = 1.0
    weights, *_ = np.linalg.lstsq(regressors / norms, targets, rcond=_RANK_TOLERANCE)
    return weights / norms[:, None]


def leading_directions(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    """An orthonormal basis of the span of a matrix's columns, with the strongest direction first.

    It leaves out the directions whose singular value is at most `tolerance` times the largest.
    """
    directions, singular_values, _ = np.linalg.svd(matrix, full_matrices=False)
    return directions[:, singular_values > tolerance * singular_values[0]]
