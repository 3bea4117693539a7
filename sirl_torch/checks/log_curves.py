"""The curves for the figures of a log, by their names in `Result.curves`. No verdict reads them."""

import numpy as np
import torch
from torch import Tensor

from sirl_torch.control.linear.loop import LinearLoop
from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.control.linear.riccati import LQWeights
from sirl_torch.identification.linear.autoregression import Autoregression
from sirl_torch.identification.linear.series import Series

# This last share of the log is predicted, up to so many samples of it.
_HELD_OUT = 0.25
_MOST_PREDICTED_SAMPLES = 2000
# A prediction looks at most this many samples ahead.
_FURTHEST_AHEAD = 200
# A step response lasts this many response times, within these numbers of samples.
_RESPONSE_TIMES = 8
_FEWEST_STEP_SAMPLES = 50
_MOST_STEP_SAMPLES = 5000


def prediction_curves(autoregression: Autoregression, horizon: float) -> dict[str, Tensor]:
    """The log's last part, as a model of the rest predicts it from `horizon` samples before.

    There are no curves if the rest is too short for a model.
    """
    series = autoregression.series
    lags = autoregression.lags
    n_known = round((1 - _HELD_OUT) * len(series))
    if (autoregression.rows < n_known).sum() <= len(autoregression.size):
        return {}
    model = Autoregression(series.select(np.arange(n_known)), lags).predictor()

    # The held-out part begins `lags` samples early, so that the predictor has a past.
    rows = np.arange(n_known - lags, len(series))
    held_out = series.select(rows[: _MOST_PREDICTED_SAMPLES + lags])
    within_segments = min(horizon, np.median(held_out.age) / 2)
    ahead = int(np.clip(within_segments, 1, _FURTHEST_AHEAD))

    has_past = held_out.age[:, None] >= lags + ahead - 1
    predicted = np.where(has_past, _predicted_outputs(model, held_out, ahead), np.nan)
    curves = {
        "time": series.period * np.arange(len(held_out) - lags),
        "measured": held_out.y[lags:],
        "predicted": predicted[lags:],
        "horizon": ahead * series.period,
    }
    return {f"prediction/{name}": torch.tensor(np.array(curve)) for name, curve in curves.items()}


def estimated_states(model: Predictor, series: Series) -> np.ndarray:
    """The predictor's state at each sample, (T, order), from the samples before it."""
    forcing = series.u @ model.B.T + model.drift
    x = np.zeros((len(series), model.order))
    for k in np.flatnonzero(~series.first):
        innovation = series.y[k - 1] - model.C @ x[k - 1]
        x[k] = model.A @ x[k - 1] + model.K @ innovation + forcing[k - 1]
    return x


def _predicted_outputs(model: Predictor, series: Series, ahead: int) -> np.ndarray:
    """Each sample's outputs, (T, p), from all inputs and the outputs `ahead` or more before."""
    forcing = series.u @ model.B.T + model.drift
    x = estimated_states(model, series)

    # Each further step moves all states on by one sample, with no measurement. An unstable model
    # may overflow on the way.
    with np.errstate(all="ignore"):
        for _ in range(ahead - 1):
            x = np.roll(x @ model.A.T + forcing, 1, 0)
    return x @ model.C.T


def response_curves(
    loop: LinearLoop, weights: LQWeights, output_sizes: np.ndarray, response_time: float
) -> dict[str, Tensor]:
    """The loop's step response and its frequency response. `response_time` is in samples."""
    wanted = _RESPONSE_TIMES * response_time
    samples = int(np.clip(wanted, _FEWEST_STEP_SAMPLES, _MOST_STEP_SAMPLES))
    step = loop.step(weights, output_sizes, samples)
    sensitivity = loop.sensitivity
    loop_gain = 1 / sensitivity.values - 1
    curves = {
        "step/time": loop.model.period * np.arange(samples),
        "step/target": step.target,
        "step/outputs": step.y,
        "step/inputs": step.u,
        "loop/frequency": sensitivity.frequencies,
        "loop/gain": np.abs(loop_gain),
        "loop/phase": np.degrees(np.unwrap(np.angle(loop_gain), axis=0)),
    }
    return {name: torch.tensor(curve) for name, curve in curves.items()}
