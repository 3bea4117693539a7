"""A small predictor from a long autoregression: predictor-based subspace identification.

1. Shift each input by its dead time, so that no fitted state is spent on a delay.
2. Take as the state those directions of the past that best predict the future.
3. For each order, regress the output and the next state on that state.
4. Rank the predictors by Schwarz's criterion.

No package does this job. python-control has only methods for impulse responses. nfoursid's N4SID
is biased by feedback in the log. It and SIPPY take one unbroken record with no constant term, so
logs with gaps, an unknown trim on an integrating plant, or dead time would each need this code.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.identification.linear.autoregression import Autoregression, most_lags
from sirl_torch.identification.linear.series import Series, leading_directions, regress

_MOST_STATES = 30
# A direction of the past is no state if it is weaker than this share of the strongest.
_RANK_TOLERANCE = 1e-10
# To be scored, a predictor runs on its own state for this many samples at a time.
_RUN_LENGTH = 200
# The cautious guess of a dead time keeps weights at this penalty, which is less than Schwarz's.
_CAUTIOUS_PENALTY = 1.5


@dataclass(frozen=True)
class Identified:
    """A predictor of reduced order, with how it was obtained and how well it fits."""

    predictor: Predictor  # with the states that hold the delayed inputs
    order: int  # without those states
    delays: np.ndarray  # (m,), in samples
    lags: int  # of the autoregression that was reduced
    criterion: float  # Schwarz's, for each row; lower is better


def reduced_predictors(series: Series, arx: Autoregression) -> list[Identified]:
    """Predictors of each order for a series and its long autoregression, the best first."""
    likely_delays = arx.delays()
    # A response that starts gently passes for dead time, so a shorter guess competes too.
    cautious_delays = (arx.delays(_CAUTIOUS_PENALTY) - 1).clip(0, likely_delays)

    candidates: list[Identified] = []
    for guess in {tuple(likely_delays), tuple(cautious_delays)}:
        delays = np.array(guess)
        shifted = series.delayed(delays)
        # Shorter delays would keep more rows, but all candidates must be scored on the same ones.
        shifted = shifted.select(shifted.rows_after(likely_delays.max() - delays.max()))
        lags = min(arx.lags, most_lags(shifted))
        candidates.extend(_reductions(Autoregression(shifted, lags), delays))
    return sorted(candidates, key=lambda candidate: candidate.criterion)


def _reductions(arx: Autoregression, delays: np.ndarray) -> Iterator[Identified]:
    """A predictor of each order whose errors stay finite, for inputs shifted by `delays`."""
    series = arx.series.select(arx.rows)
    n_rows = len(series)
    states = _state_sequence(arx)
    for order in range(1, states.shape[1] + 1):
        x = states[:, :order]
        model = _fit_to_states(series, x, arx)
        # A predictor of the wrong order may be unstable, and then its errors overflow.
        with np.errstate(all="ignore"):
            errors = _innovations(model, series, x)
            noise = errors.T @ errors / n_rows + arx.noise_floor
        if not np.isfinite(noise).all():
            continue
        sign, misfit = np.linalg.slogdet(noise)
        if sign > 0:
            n_parameters = order * (2 * series.n_outputs + series.n_inputs)
            criterion = misfit + n_parameters * np.log(n_rows) / n_rows
            predictor = replace(model, noise=noise).delayed(delays)
            yield Identified(predictor, order, delays, arx.lags, criterion)


def _state_sequence(arx: Autoregression) -> np.ndarray:
    """The state at each of the autoregression's rows, (rows, n), with its strongest entry first.

    With c_i for the coefficients of lag i, the past adds to the coming predictions through

        hankel = [[c_1, c_2, ..., c_lags],
                  [c_2, c_3, ..., 0     ],
                  ...
                  [c_lags, 0, ..., 0    ]]

    The states are the principal components of hankel times the past, scaled to unit variance.
    """
    lags = arx.lags
    n_rows = len(arx.rows)
    noise_std, decorrelation = arx.noise_whitening()
    whitened = (decorrelation / noise_std) @ arx.coefficients()
    blocks = np.concatenate([whitened, np.zeros_like(whitened)])
    hankel = np.vstack([np.concatenate(blocks[i : i + lags], axis=1) for i in range(lags)])

    past = arx.series.past(arx.rows, lags).reshape(n_rows, -1)
    predicted_future = (past - past.mean(0)) @ hankel.T
    return n_rows**0.5 * leading_directions(predicted_future, _RANK_TOLERANCE)[:, :_MOST_STATES]


def _fit_to_states(series: Series, x: np.ndarray, arx: Autoregression) -> Predictor:
    """The predictor that two regressions give, once the states x, (rows, n), are known.

    The first is y = C x + offset + e, which gives the innovations e. The second is
    x+ = A x + B u + K e + drift.
    """
    n = x.shape[1]
    ones = np.ones((len(series), 1))

    output_regressors = np.hstack([x, ones])
    output_weights = regress(output_regressors, series.y)
    innovations = series.y - output_regressors @ output_weights
    # An innovation that is mere rounding says nothing of the gain K.
    is_rounding = innovations.var(0) <= arx.noise_floor.diagonal()
    innovations[:, is_rounding] = 0.0

    next_rows = np.flatnonzero(~series.first)
    state_regressors = np.hstack([x, series.u, innovations, ones])
    state_weights = regress(state_regressors[next_rows - 1], x[next_rows])
    A, B, K, drift = np.hsplit(state_weights.T, np.cumsum([n, series.n_inputs, series.n_outputs]))
    return Predictor(
        A=A,
        B=B,
        C=output_weights[:n].T,
        K=K,
        noise=arx.noise,
        drift=drift[:, 0],
        offset=output_weights[n],
        period=series.period,
    )


def _innovations(model: Predictor, series: Series, states: np.ndarray) -> np.ndarray:
    """The errors, (rows, p), that the predictor makes when it runs along the series.

    The series is cut into short runs, which advance side by side. Each starts from `states` at its
    first row.
    """
    place_in_run = series.age % _RUN_LENGTH
    forcing = series.u @ model.B.T + model.drift
    x = states.copy()
    errors = np.empty_like(series.y)
    for place in range(place_in_run.max() + 1):
        rows = np.flatnonzero(place_in_run == place)
        if place > 0:
            before = rows - 1
            x[rows] = x[before] @ model.A.T + errors[before] @ model.K.T + forcing[before]
        errors[rows] = series.y[rows] - x[rows] @ model.C.T - model.offset
    return errors
