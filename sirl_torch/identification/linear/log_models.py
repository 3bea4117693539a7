"""What a log says about its plant, whichever controller is learned from it."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.identification.linear.autoregression import (
    Autoregression,
    log_determinant,
    most_lags,
)
from sirl_torch.identification.linear.rates import DerivativeFit, fit_rates, nonlinear_terms
from sirl_torch.identification.linear.series import Series, regress, spread
from sirl_torch.sources.log import Log
from sirl_torch.sources.trajectories import Trajectories

# The logged states are the whole state if the past predicts at most this share of their motion.
MOST_HIDDEN_SHARE = 0.03
# An output is idle if at least this share of its variance cannot be predicted.
_IDLE = 0.9

# A quiet log would give a filter that ignores its sensors, or a noiseless one that trusts them
# blindly. So every design allows for a load of this share of the inputs' spread, and for noise of
# this share of the outputs' steps.
_LEAST_LOAD = 0.02
_LEAST_SENSOR_NOISE = 0.002

# Cubic terms are tried for at most this many outputs, and only with so many rows for each weight.
_MOST_OUTPUTS_FOR_CUBIC = 4
_ROWS_PER_CUBIC_WEIGHT = 4
# A model with more lags than the criterion asks for needs this many rows for each weight.
_ROWS_PER_SURPLUS_WEIGHT = 25

# An input is smooth if so many of its past samples predict it to within this share of its steps.
_SMOOTHNESS_LAGS = 12
_SMOOTH = 0.05

# A controller acts on recent samples, so the test for feedback looks back only this far.
_FEEDBACK_LAGS = 5
# Feedback must stand out from chance by this many standard deviations of a chi-square.
_FEEDBACK_DEVIATIONS = 3.0
# An input is predicted exactly if no more than this share of its variance is left.
_EXACT = 1e-12


class LogModels:
    """The linear models of one log, each of which is fitted when it is first asked for.

    Args:
        data: The log, in deviations from the set point and with its breaks marked.
    """

    def __init__(self, data: Trajectories) -> None:
        series = Series.of(data)
        self.whole_state = data.whole_state
        self.had_stale_rows = data.had_stale_rows
        self.series = series if data.whole_state else series.evened()
        self.period = series.period

    @cached_property
    def derivative_fit(self) -> DerivativeFit | None:
        """The model of dx/dt. A log of outputs has none, and nor has one that is too short."""
        return fit_rates(self.series) if self.whole_state else None

    @cached_property
    def autoregression(self) -> Autoregression:
        """The main autoregression, with the nonlinear terms that a log of states shows."""
        series, rates = self.series, self.derivative_fit
        if rates is None or rates.hidden.max() > MOST_HIDDEN_SHARE:
            return Autoregression.chosen(series)
        if rates.degree == 1 and not self.has_smooth_input:
            return Autoregression.chosen(series)

        nonlinear = nonlinear_terms(series.y / spread(series.y), series.u, rates.degree)
        one_lag = Autoregression(series, 1, nonlinear)
        motion = spread(series.y[one_lag.rows] - series.y[one_lag.rows - 1])
        # More lags would only extrapolate the little that one lag misses, to states or to
        # frequencies that the log does not hold.
        if (one_lag.errors.std(0) <= MOST_HIDDEN_SHARE * motion).all():
            return one_lag
        return Autoregression.chosen(series, nonlinear)

    @cached_property
    def has_smooth_input(self) -> bool:
        """Whether an input's own past predicts it, so that it leaves fast motions unexcited."""
        series = self.series
        lags = min(most_lags(series), _SMOOTHNESS_LAGS)
        rows = series.rows_after(lags)
        past_inputs = series.past(rows, lags)[..., series.n_outputs :].reshape(len(rows), -1)
        regressors = np.hstack([np.ones((len(rows), 1)), past_inputs])
        errors = np.sqrt(_squared_error(regressors, series.u[rows]) / len(rows))
        steps = spread(series.u[rows] - series.u[rows - 1])
        return bool((errors < _SMOOTH * steps).any())

    @cached_property
    def with_cubic_terms(self) -> Autoregression | None:
        """A linear main autoregression refitted with the outputs' terms of degrees 2 and 3.

        It is None unless Schwarz's criterion prefers it.
        """
        series, linear = self.series, self.autoregression
        if linear.n_nonlinear > 0 or linear.is_exact or series.n_outputs > _MOST_OUTPUTS_FOR_CUBIC:
            return None
        no_inputs = np.zeros((len(series), 0))
        terms = nonlinear_terms(series.y / spread(series.y), no_inputs, degree=3)
        n_terms = terms.shape[1]
        n_rows = len(linear.rows)
        if n_rows < _ROWS_PER_CUBIC_WEIGHT * (linear.n_regressors + n_terms):
            return None

        cubic = Autoregression(series, linear.lags, terms)
        improvement = log_determinant(linear.noise) - log_determinant(cubic.noise)
        penalty = series.n_outputs * n_terms * np.log(n_rows) / n_rows
        return cubic if improvement > penalty else None

    @property
    def near_set_point(self) -> Autoregression:
        """The autoregression whose linear part describes the plant best at the set point.

        Where the log shows curvature, a linear fit describes the mean over its whole travel.
        """
        return self.with_cubic_terms or self.autoregression

    @cached_property
    def autoregressions(self) -> list[Autoregression]:
        """The autoregressions on which a controller is tried.

        The best one is first. Where the log supports it, one with up to twice the lags follows.
        """
        best = self.near_set_point
        affordable_lags = most_lags(self.series, rows_per_weight=_ROWS_PER_SURPLUS_WEIGHT)
        lags = min(2 * best.lags, affordable_lags)
        if lags <= best.lags or best.n_nonlinear > 0 or best.is_exact:
            return [best]
        if self.has_smooth_input and best.lags == 1:
            return [best]
        return [best, Autoregression(self.series, lags)]

    @cached_property
    def has_feedback(self) -> bool:
        """Whether the log may have been recorded under feedback, by Granger's test of causality.

        It asks whether past outputs improve the prediction of an input from the past inputs, by
        more than chance would. Where the test cannot be made, the answer is yes.
        """
        rows = self.autoregression.rows
        n_rows = len(rows)
        p = self.series.n_outputs
        u = self.series.u[rows]
        # The present output is left out, since it may show the input's direct effect. A mode that
        # lasts is in the past outputs too.
        past = self.series.past(rows, min(self.autoregression.lags, _FEEDBACK_LAGS))
        past_outputs = past[..., :p].reshape(n_rows, -1)
        past_inputs = past[..., p:].reshape(n_rows, -1)
        without_outputs = np.hstack([np.ones((n_rows, 1)), past_inputs])
        with_outputs = np.hstack([without_outputs, past_outputs])

        n_added = past_outputs.shape[1]
        degrees_of_freedom = n_rows - with_outputs.shape[1]
        if degrees_of_freedom <= n_added:
            return True
        error_without = _squared_error(without_outputs, u)
        # An input that the past inputs predict exactly leaves nothing to test.
        if (error_without <= _EXACT * n_rows * spread(u) ** 2).any():
            return True
        error_with = _squared_error(with_outputs, u)
        chi_square_bound = n_added + _FEEDBACK_DEVIATIONS * (2 * n_added) ** 0.5
        improvement = degrees_of_freedom * (error_without - error_with)
        return bool((improvement > chi_square_bound * error_with).any())

    @property
    def nonlinear(self) -> bool:
        """Whether the log shows that its plant is not linear."""
        if self.derivative_fit is not None:
            return self.derivative_fit.degree > 1
        return self.with_cubic_terms is not None

    @property
    def idle(self) -> np.ndarray:
        """For each output, whether it shows nothing but noise."""
        variance = self.series.y[self.autoregression.rows].var(0)
        return self.autoregression.measured_noise.diagonal() >= _IDLE * variance

    def kalman_predictor(
        self, model: Predictor, samples: int = 1, caution: float = 1.0
    ) -> Predictor:
        """The model's Kalman predictor under the load and noise that every design allows for.

        It reads y once in `samples` periods. `caution` is a factor on the sensors' added noise.
        """
        series = self.series
        within_stretch = ~series.first[1:]
        output_steps = np.diff(series.y, axis=0)[within_stretch]
        load = _LEAST_LOAD * spread(series.u)
        sensor = caution * _LEAST_SENSOR_NOISE * spread(output_steps)
        return model.filtered(load, sensor, samples)


def _squared_error(regressors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """For each column of the targets, the sum of the squared errors that least squares leaves."""
    errors = targets - regressors @ regress(regressors, targets)
    return (errors**2).sum(0)


_MODELS_BY_DATA: WeakKeyDictionary[Trajectories, LogModels] = WeakKeyDictionary()


def models_of_data(data: Trajectories) -> LogModels:
    """The models of these data. They are fitted once, however many controllers are tested."""
    if data not in _MODELS_BY_DATA:
        _MODELS_BY_DATA[data] = LogModels(data)
    return _MODELS_BY_DATA[data]


def models_of(log: Log) -> LogModels:
    """The models of the rows that a log uses."""
    return models_of_data(log.data)
