"""A small predictor from a long autoregression: predictor-based subspace identification.

No package does this job. python-control has only methods for impulse responses. nfoursid's N4SID
is biased by feedback in the log. It and SIPPY take one unbroken record with no constant term, so
logs with gaps, an unknown trim on an integrating plant, or dead time would each need this code.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.identification.linear.autoregression import Autoregression, longest_past, past_of
from sirl_torch.identification.linear.series import Series, regress

_MOST_STATES = 30
_RUN = 200  # samples over which a predictor runs alone, to be scored


@dataclass(frozen=True)
class Identified:
    predictor: Predictor  # with the states that hold the delayed inputs
    order: int  # without them
    delays: np.ndarray
    lags: int
    criterion: float  # Schwarz's, for each row; lower is better


def identify(series: Series, long: Autoregression) -> list[Identified]:
    """Predictors of each order, the best first. All are scored on the same rows."""
    found, delays = list[Identified](), long.delays()
    # A response that starts gently passes for dead time, so a cautious guess competes too.
    for own in {tuple(delays), tuple((long.delays(1.5) - 1).clip(0, delays))}:
        shifted = series.delayed(np.array(own))
        shifted = shifted.select(shifted.rows_after(delays.max() - max(own)))
        lags = min(long.lags, longest_past(shifted))
        found += _reductions(Autoregression(shifted, lags), np.array(own))
    return sorted(found, key=lambda identified: identified.criterion)


def _states(long: Autoregression) -> np.ndarray:
    """(rows, n): the directions of the past that best predict the future, strongest first."""
    series, rows, lags = long.series, long.rows, long.lags
    size = np.sqrt(long.noise.diagonal())
    whitening = np.linalg.inv(np.linalg.cholesky(long.noise / np.outer(size, size))) / size
    blocks = np.pad(whitening @ long.coefficients(), ((0, lags), (0, 0), (0, 0)))
    future = np.concatenate([np.concatenate(blocks[i : i + lags], 1) for i in range(lags)])
    past = past_of(series, rows, lags).reshape(len(rows), -1)
    predicted = (past - past.mean(0)) @ future.T
    left, strengths, _ = np.linalg.svd(predicted, full_matrices=False)
    return len(rows) ** 0.5 * left[:, strengths > 1e-10 * strengths[0]][:, :_MOST_STATES]


def _reductions(long: Autoregression, delays: np.ndarray) -> Iterator[Identified]:
    series, states = long.series.select(long.rows), _states(long)
    (rows, p), m = series.y.shape, series.u.shape[1]
    one, later = np.ones((rows, 1)), np.flatnonzero(~series.first)
    for n in range(1, states.shape[1] + 1):
        x = states[:, :n]
        output = regress(np.c_[x, one], series.y)
        e = series.y - np.c_[x, one] @ output
        e = e * (e.var(0) > long.floor.diagonal())  # rounding says nothing of the filter
        dynamics = regress(np.c_[x, series.u, e, one][later - 1], x[later])
        A, B, K, drift = np.split(dynamics.T, np.cumsum([n, m, p]), 1)
        model = Predictor(A, B, output[:n].T, K, long.noise, drift[:, 0], output[n], series.period)
        with np.errstate(all="ignore"):
            errors = _innovations(model, series, x)
            noise = errors.T @ errors / rows + long.floor
        if np.isfinite(noise).all() and (misfit := np.linalg.slogdet(noise))[0] > 0:
            criterion = misfit[1] + n * (2 * p + m) * np.log(rows) / rows
            model = replace(model, noise=noise).delayed(delays)
            yield Identified(model, n, delays, long.lags, criterion)


def _innovations(model: Predictor, series: Series, states: np.ndarray) -> np.ndarray:
    """The predictor's own errors, in runs side by side that each start from `states`."""
    place, errors, x = series.age % _RUN, np.empty_like(series.y), states.copy()
    driven = series.u @ model.B.T + model.drift
    for step in range(place.max() + 1):
        rows = np.flatnonzero(place == step)
        if step:
            x[rows] = x[rows - 1] @ model.A.T + errors[rows - 1] @ model.K.T + driven[rows - 1]
        errors[rows] = series.y[rows] - x[rows] @ model.C.T - model.offset
    return errors
