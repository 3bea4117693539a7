"""dx/dt fitted to a log of states as a polynomial, and what of the motion that leaves to the past.

If the logged states are the whole state, nothing from before a window predicts the error over it.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.identification.linear.series import Series, regress, spread

_LENGTHS = (1, 4, 16, 64)  # of windows, in samples
_LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_MOST_WINDOWS, _MOST_TERMS, _MOST_DEGREE, _STRETCHES = 4000, 100, 7, 20


@dataclass(frozen=True)
class Rates:
    """dx/dt = drift + A x + B u near the origin, by the trapezoid rule between samples."""

    slopes: np.ndarray  # (n, 1 + n + m): [drift, A, B]
    pulls: np.ndarray  # (stretches, n, 1 + n + m): what the errors of each stretch add to them
    degree: int
    noise: float  # the share of the motion that nothing predicts
    speed: np.ndarray  # (n,): the usual size of dx/dt
    hidden: np.ndarray  # (n,): the share of each state's motion that only the past predicts

    @property
    def std(self) -> np.ndarray:
        return np.sqrt((self.pulls**2).sum(0))

    def plausible(self, random: np.random.Generator) -> "Rates":
        change = np.tensordot(random.normal(size=len(self.pulls)), self.pulls, 1)
        return replace(self, slopes=self.slopes + change)

    def sampled(self, period: float) -> Predictor:
        """Exact for a linear plant under held inputs, however coarse the samples."""
        n = len(self.slopes)
        left = np.eye(n) - period / 2 * self.slopes[:, 1 : n + 1]
        drift, change, B = np.split(period * np.linalg.solve(left, self.slopes), [1, n + 1], 1)
        return Predictor.of_states(np.eye(n) + change, B, period, drift[:, 0])


def nonlinear_terms(x: np.ndarray, u: np.ndarray, degree: int) -> np.ndarray:
    """The terms of f(x) + g(x) u from degree 2 up, for x in units of about 1."""
    columns = [np.zeros((len(x), 0))]
    for power in range(1, degree + 1):
        for factors in itertools.combinations_with_replacement(range(x.shape[1]), power):
            term = x[:, factors].prod(1, keepdims=True)
            columns += [term] * (power > 1) + [term * u] * (power < degree)
    return np.concatenate(columns, 1)


def fit_rates(series: Series) -> Rates | None:
    """At the window length that pins the slopes best. None if the log is too short."""
    fits = [fit for length in _LENGTHS if (fit := _fit(series, length)) is not None]
    if not fits:
        return None
    sizes = np.r_[1, spread(series.y), spread(series.u)]
    best = min(fits, key=lambda fit: np.linalg.norm(fit.std * sizes / spread(series.y)[:, None]))
    # Where noise drowns the motion, feedback of that noise would pass for a hidden state.
    clear = [fit for fit in fits if fit.noise <= max(0.5, min(other.noise for other in fits))]
    hidden = np.max([fit.hidden for fit in clear], 0)
    return replace(best, hidden=hidden)


class _Windows:
    """Tapered means over windows, each of which has some past before it."""

    def __init__(self, series: Series, length: int) -> None:
        self.series, self.length, age = series, length, series.age
        reach = max(1, int(np.median(age)) // 8, min(2, int(np.median(age)) // 2))
        self.lags = np.array([lag for lag in _LAGS if lag <= reach])
        ends = np.flatnonzero(age >= length + self.lags[-1])
        stride = max(1, length // 2, -(-len(ends) // _MOST_WINDOWS))
        self.starts, self.overlap = ends[::stride] - length, max(1.0, length / stride)
        taper = np.sin(np.pi * (np.arange(length) + 0.5) / length)
        self.taper = taper / taper.sum()

    def mean(self, per_step: np.ndarray) -> np.ndarray:
        return np.sum([w * per_step[self.starts + k] for k, w in enumerate(self.taper)], 0)


def _fit(series: Series, length: int) -> Rates | None:
    windows, (n, m) = _Windows(series, length), (series.y.shape[1], series.u.shape[1])
    starts, free = windows.starts, len(windows.starts) / windows.overlap
    if free < 6 * (n + m + 1):
        return None
    sizes = np.r_[1, np.sqrt((series.y**2).mean(0)), spread(series.u)]
    sizes[sizes == 0] = 1.0
    x, u = series.y / sizes[1 : n + 1], series.u / sizes[n + 1 :]
    later = np.roll(x, -1, 0)
    rates, middle = windows.mean((later - x) / series.steps[:, None]), (x + later) / 2
    speed = spread(rates)

    def terms(x: np.ndarray, u: np.ndarray, degree: int) -> np.ndarray:
        return np.c_[np.ones(len(x)), x, u, nonlinear_terms(x, u, degree)]

    def misfit_of(regressors: np.ndarray) -> float:
        left = (rates - regressors @ regress(regressors, rates)).std(0) / speed
        return float(np.linalg.norm(left) / np.sqrt(1 - regressors.shape[1] / free) + 1e-6)

    most = min(_MOST_TERMS, free / 12)
    degrees = [1] + [
        d
        for d in range(2, _MOST_DEGREE + 1)
        if math.comb(n + d, d) + m * math.comb(n + d - 1, n) <= most
    ]
    tried = {d: windows.mean(terms(middle, u, d)) for d in degrees}
    misfits = {d: misfit_of(regressors) for d, regressors in tried.items()}
    degree = min(d for d in degrees if misfits[d] <= 1.15 * min(misfits.values()))
    regressors = tried[degree]

    # Noise on the states inside a window is independent of all these.
    kept = min(len(windows.lags), max(1, int(min(free / 3, 200) // (n + m))))
    lags = windows.lags[np.linspace(0, len(windows.lags) - 1, kept).round().astype(int)]
    past = np.c_[x, u][starts[:, None] - lags].reshape(len(starts), -1)
    parts = np.array_split(np.arange(length), min(length, 3))
    inputs = [u[starts[:, None] + part].mean(1) for part in parts]
    instruments = np.c_[terms(x[starts - 1], windows.mean(u), degree), past, *inputs]
    left, strengths, _ = np.linalg.svd(instruments / spread(instruments), full_matrices=False)
    span = left[:, strengths > 1e-9 * strengths[0]]
    seen = span.T @ regressors
    solver = regress(seen, span.T)
    weights = solver @ rates
    errors = rates - regressors @ weights

    # Chance alone lets each instrument explain a little; differenced noise up to twice as much.
    spare = max(0, span.shape[1] - regressors.shape[1])
    noise = (errors - span @ (span.T @ errors)).var(0) / max(0.1, 1 - span.shape[1] / free)
    chance = 2 * windows.overlap * (spare + 3 * (2 * spare + 1) ** 0.5) * noise
    explained = ((span.T @ errors) ** 2).sum(0)
    hidden = np.sqrt((explained - chance).clip(0) / len(starts)) / speed
    stretches = np.array_split(np.arange(len(starts)), _STRETCHES)
    pulls = np.stack([solver[: len(sizes), part] @ errors[part] for part in stretches])
    units = sizes[1 : n + 1, None] / sizes
    return Rates(
        weights[: len(sizes)].T * units,
        pulls.transpose(0, 2, 1) * units,
        degree,
        float((noise**0.5 / speed).max()),
        speed * sizes[1 : n + 1],
        hidden,
    )
