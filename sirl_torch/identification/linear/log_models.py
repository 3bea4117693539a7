"""What a log says about its plant, whichever controller is learned from it."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from sirl_torch.control.linear.design import steady_state
from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.control.linear.riccati import LQWeights
from sirl_torch.identification.linear.autoregression import Autoregression, longest_past, past_of
from sirl_torch.identification.linear.rates import Rates, fit_rates, nonlinear_terms
from sirl_torch.identification.linear.series import Series, regress, spread
from sirl_torch.sources.log import Log
from sirl_torch.sources.trajectories import Trajectories

HIDDEN = 0.03  # the share of a state's motion that its past may predict, in a whole state
# A quiet log would give a filter that ignores its sensors, or a noiseless one that trusts them
# blindly. So every design allows for this much load and noise.
_LEAST_LOAD, _LEAST_NOISE = 0.02, 0.002  # of the inputs' spread, and of the outputs' steps
_FEEDBACK_LAGS, _DEVIATIONS = 5, 3.0  # a controller acts on recent samples; of a chi-square


class LogModels:
    """`data` is in deviations from the set point, with its breaks marked."""

    def __init__(self, data: Trajectories) -> None:
        self.whole_state, series = data.whole_state, Series.of(data)
        self.series = series if data.whole_state else series.evened()
        self.period = series.period

    @cached_property
    def rates(self) -> Rates | None:
        return fit_rates(self.series) if self.whole_state else None

    @cached_property
    def long(self) -> Autoregression:
        """With the nonlinear terms that the states show, which vanish at the set point."""
        series, rates = self.series, self.rates
        if rates is None or rates.degree == 1 or rates.hidden.max() > HIDDEN:
            return Autoregression.chosen(series)
        nonlinear = nonlinear_terms(series.y / spread(series.y), series.u, rates.degree)
        present = Autoregression(series, 1, nonlinear)
        motion = spread(series.y[present.rows] - series.y[present.rows - 1])
        # Lags would only extrapolate the little that the polynomial misses.
        if (present.errors.std(0) <= HIDDEN * motion).all():
            return present
        return Autoregression.chosen(series, nonlinear)

    @cached_property
    def with_cubic_terms(self) -> Autoregression | None:
        """Where `long` has no nonlinear terms: the same with them, if the log shows them."""
        series, long = self.series, self.long
        if long.others.size or long.is_exact or series.y.shape[1] > 4:
            return None
        nonlinear = nonlinear_terms(series.y / spread(series.y), series.u[:, :0], 3)
        if len(long.rows) < 4 * (len(long.size) + nonlinear.shape[1]):
            return None
        with_cubic_terms, rows = Autoregression(series, long.lags, nonlinear), len(long.rows)
        gain = np.linalg.slogdet(long.noise)[1] - np.linalg.slogdet(with_cubic_terms.noise)[1]
        return (
            with_cubic_terms
            if gain > len(long.noise) * nonlinear.shape[1] * np.log(rows) / rows
            else None
        )

    @cached_property
    def autoregressions(self) -> list[Autoregression]:
        """`long`, `with_cubic_terms`, and one with up to twice the past if the log allows."""
        long, found = (
            self.long,
            [self.long] if self.with_cubic_terms is None else [self.long, self.with_cubic_terms],
        )
        lags = min(2 * long.lags, longest_past(self.series, rows_each=25))
        if long.is_exact or lags <= long.lags or long.others.size:
            return found
        return [*found, Autoregression(self.series, lags)]

    @cached_property
    def has_feedback(self) -> bool:
        """Whether the past outputs help to predict the inputs, by more than chance would."""
        series, rows = self.series, self.long.rows
        lags, p = min(self.long.lags, _FEEDBACK_LAGS), series.y.shape[1]
        past, u = past_of(series, rows, lags), series.u[rows]
        own = np.c_[np.ones(len(rows)), past[..., p:].reshape(len(rows), -1)]
        # The present output may show the input's direct effect. Lasting modes are in the past too.
        both = np.c_[own, past[..., :p].reshape(len(rows), -1)]
        before, after = (((u - z @ regress(z, u)) ** 2).sum(0) for z in (own, both))
        extra, free = both.shape[1] - own.shape[1], len(rows) - both.shape[1]
        # An input that its own past predicts exactly leaves nothing to test.
        exact = before <= 1e-12 * len(rows) * spread(u) ** 2
        chance = extra + _DEVIATIONS * (2 * extra) ** 0.5
        return bool(free <= extra or (exact | (free * (before - after) > chance * after)).any())

    @property
    def nonlinear(self) -> bool:
        """Whether the log shows that its plant is not linear."""
        return (
            self.rates.degree > 1 if self.rates is not None else self.with_cubic_terms is not None
        )

    @property
    def idle(self) -> np.ndarray:
        """For each output, whether it shows nothing but noise."""
        long = self.long
        return long.measured_noise.diagonal() >= 0.9 * self.series.y[long.rows].var(0)

    def disturbed(self, model: Predictor, samples: int = 1, caution: float = 1.0) -> Predictor:
        """The model's Kalman predictor, reading once in `samples`. `caution` scales the noise."""
        series = self.series
        steps = np.diff(series.y, axis=0)[~series.first[1:]]
        sensor = caution * _LEAST_NOISE * spread(steps)
        return model.filtered(_LEAST_LOAD * spread(series.u), sensor, samples)

    def trim(self, weights: LQWeights) -> tuple[np.ndarray, bool]:
        """The input that best holds the set point, and whether the log tells it from zero."""
        rates, mean = self.rates, self.series.u.mean(0)
        if rates is None or rates.hidden.max() > HIDDEN:
            model = self.long.predictor()
            push = (model.drift + model.B @ mean)[:, None]
            return mean + steady_state(model, weights, push, -model.offset[:, None])[1][:, 0], True
        drift, std, n = rates.slopes[:, 0], rates.std[:, 0], len(rates.slopes)
        # What a polynomial misses of a curved plant does not average out.
        doubt = 4 * std + (1e-6 if rates.degree == 1 else 0.01) * rates.speed
        B = rates.slopes[:, n + 1 :] / rates.speed[:, None]
        size = spread(self.series.u) * (np.arange(len(mean)) < weights.controls)
        change = np.linalg.lstsq(B * size, -drift / rates.speed - B @ mean, rcond=1e-3)[0]
        return mean + size * change, bool(
            (np.abs(drift) > doubt).any() or (abs(mean) > size)[size > 0].any()
        )


_MODELS_BY_LOG: WeakKeyDictionary[Log, LogModels] = WeakKeyDictionary()


def models_of(log: Log) -> LogModels:
    """The models of a log. They are fitted once, however many controllers are tested on them."""
    if log not in _MODELS_BY_LOG:
        _MODELS_BY_LOG[log] = LogModels(log.data)
    return _MODELS_BY_LOG[log]
