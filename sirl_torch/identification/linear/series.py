"""A log as NumPy arrays, for the models that are fitted to its samples."""

from dataclasses import dataclass, replace

import numpy as np

from sirl_torch._base.algebra import as_array
from sirl_torch.sources.trajectories import Trajectories

_MOST_ROWS, _PARTS = 40_000, 8
_EVEN = 0.1  # how far a step may be from the usual one, as a share of it


@dataclass(frozen=True)
class Series:
    """Row k holds y at a sample, and the mean input and length of the step that follows it."""

    y: np.ndarray  # (N, p)
    u: np.ndarray  # (N, m)
    steps: np.ndarray  # (N,)
    first: np.ndarray  # (N,): whether the row begins an unbroken stretch
    period: float

    @classmethod
    def of(cls, data: Trajectories) -> "Series":
        """Of a long log, the parts in which the input moves most."""
        y, after, before, times = (
            as_array(part) for part in (data.states, data.inputs, data.inputs_before, data.times)
        )
        first, period = data.first.cpu().numpy().copy(), float(data.steps().median())
        last = np.roll(first, -1)
        u = np.where(last[:, None], after, (after + np.roll(before, -1, 0)) / 2)
        whole = cls(y, u, np.where(last, period, np.roll(times, -1) - times), first, period)
        if len(y) <= _MOST_ROWS:
            return whole
        parts = np.array_split(np.arange(len(y)), -(-len(y) * _PARTS // _MOST_ROWS))
        size = spread(u)
        parts.sort(key=lambda rows: -(u[rows].std(0) / size).sum())
        return whole.select(np.sort(np.concatenate(parts[:_PARTS])))

    def __len__(self) -> int:
        return len(self.y)

    def select(self, rows: np.ndarray) -> "Series":
        first = self.first[rows] | (np.diff(rows, prepend=-2) != 1)
        return Series(self.y[rows], self.u[rows], self.steps[rows], first, self.period)

    @property
    def age(self) -> np.ndarray:
        """For each row, how many come before it in its stretch."""
        rows = np.arange(len(self))
        return rows - np.maximum.accumulate(rows * self.first)

    def rows_after(self, past: int) -> np.ndarray:
        return np.flatnonzero(self.age >= past)

    def delayed(self, delays: np.ndarray) -> "Series":
        """With each input moved to the row at which it acts."""
        u = np.stack([np.roll(own, delay) for own, delay in zip(self.u.T, delays, strict=True)], 1)
        return replace(self, u=u).select(self.rows_after(int(delays.max())))

    def evened(self) -> "Series":
        """Interpolated to even samples, unless they are nearly so already."""
        if np.mean(np.abs(self.steps / self.period - 1) > _EVEN) < 0.02:
            return self
        parts = []
        for rows in np.split(np.arange(len(self)), np.flatnonzero(self.first)[1:]):
            times = np.r_[0, self.steps[rows].cumsum()]
            grid = self.period * np.arange(int(times[-2] / self.period) + 2)
            pushed = np.pad((self.u[rows] * self.steps[rows, None]).cumsum(0), ((1, 0), (0, 0)))
            y = [np.interp(grid[:-1], times[:-1], own) for own in self.y[rows].T]
            u = [np.diff(np.interp(grid, times, own)) / self.period for own in pushed.T]
            parts.append((np.stack(y, 1), np.stack(u, 1), grid[:-1] == 0))
        outputs, inputs, first = map(np.concatenate, zip(*parts, strict=True))
        return Series(outputs, inputs, np.full(len(first), self.period), first, self.period)


def spread(values: np.ndarray) -> np.ndarray:
    """The standard deviation of each column, or 1 for a constant one."""
    size = values.std(0)
    return np.where(size > 1e-13 * np.abs(values).max(0), size, 1.0)


def regress(regressors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Least squares with scaled columns."""
    size = np.linalg.norm(regressors, axis=0)
    size[size == 0] = 1.0
    return np.linalg.lstsq(regressors / size, targets, rcond=1e-11)[0] / size[:, None]
