"""dx/dt fitted to a log of states as a polynomial, and a test of whether they are the whole state.

The fit is to means over tapered windows, which average the sensors' noise:

    mean of dx/dt = mean of [1, x, u, nonlinear terms] W + error

Noise on x would bias least squares. So W comes from instrumental variables: the inputs, and the
samples from before the window. If the logged states are the whole state, these instruments do not
predict the error. What they do predict of it is the work of a hidden state.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.identification.linear.series import Series, leading_directions, regress, spread

# Windows of each of these lengths are tried, in samples.
_WINDOW_LENGTHS = (1, 4, 16, 64)
_MOST_WINDOWS = 4000
# Windows start this factor further apart than a whole number of samples, so that they do not keep
# step with a held excitation. If they did, a difference of the inputs inside each would be pure
# feedback, which predicts the load and would pass for a hidden state.
_OUT_OF_STEP = 1.03
# A fit needs this many independent windows for each linear term, and a higher degree needs
# `_WINDOWS_PER_TERM` for each of its terms.
_WINDOWS_PER_LINEAR_TERM = 6
_WINDOWS_PER_TERM = 12
_MOST_TERMS = 100
_MOST_DEGREE = 7
# The lowest degree is taken whose misfit is within this factor of the best. The floor is added to
# every relative misfit, so that fits which are exact count as equal.
_NEARLY_BEST = 1.15
_MISFIT_FLOOR = 1e-6

# The samples that lie so far before a window may be instruments.
_INSTRUMENT_LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
# The past gives at most this many instruments, and one for every `_WINDOWS_PER_INSTRUMENT`.
_MOST_PAST_INSTRUMENTS = 200
_WINDOWS_PER_INSTRUMENT = 3
# The mean input over each of this many parts of a window is an instrument too.
_INPUT_PARTS = 3
# A direction of the instruments is dropped if it is weaker than this share of the strongest.
_RANK_TOLERANCE = 1e-9

# A hidden state must stand out from chance by this many standard deviations.
_CHANCE_DEVIATIONS = 3
# Windows in which noise is above this share of the motion are not trusted to show a hidden state.
_MOST_NOISE_SHARE = 0.5
# The noise's estimate is corrected for what the instruments absorb, by at most the inverse of this.
_LEAST_FREE_SHARE = 0.1
# The uncertainty of the slopes is measured over this many blocks of the log.
_BOOTSTRAP_BLOCKS = 20


@dataclass(frozen=True)
class DerivativeFit:
    """The model dx/dt = drift + A x + B u near the origin, fitted by the trapezoid rule.

    Attributes:
        slopes: (n, 1 + n + m), the blocks [drift, A, B].
        influence: (blocks, n, 1 + n + m), what the errors in each block of the log add to them.
        degree: That of the polynomial whose linear part this is.
        noise_share: The largest share of a state's motion that nothing predicts.
        speed: (n,), the usual size of dx/dt.
        hidden: (n,), the share of each state's motion that only the past predicts.
    """

    slopes: np.ndarray
    influence: np.ndarray
    degree: int
    noise_share: float
    speed: np.ndarray
    hidden: np.ndarray

    @property
    def std(self) -> np.ndarray:
        """The standard error of each slope."""
        return np.sqrt((self.influence**2).sum(0))

    def plausible(self, random: np.random.Generator) -> "DerivativeFit":
        """A model that the log cannot tell from this one, by a wild bootstrap over its blocks."""
        factors = random.normal(size=len(self.influence))
        return replace(self, slopes=self.slopes + np.tensordot(factors, self.influence, 1))

    def sampled(self, period: float) -> Predictor:
        """The map from sample to sample, where `period` is the log's.

        It solves the trapezoid rule for the next state,

            (I - A period / 2) (x+ - x) = period (drift + A x + B u),

        and so it is exact for a linear plant under held inputs, however coarse the samples.
        """
        n = len(self.slopes)
        A = self.slopes[:, 1 : n + 1]
        change = period * np.linalg.solve(np.eye(n) - period / 2 * A, self.slopes)
        drift, from_x, from_u = np.hsplit(change, [1, n + 1])
        return Predictor.of_states(np.eye(n) + from_x, from_u, period, drift[:, 0])


def fit_rates(
    series: Series, known: np.ndarray | None = None, logged: np.ndarray | None = None
) -> DerivativeFit | None:
    """The fit at the window length that pins the slopes best, or None if the log is too short.

    Args:
        series: The log.
        known: (N, n), another model's mean dx/dt over each step. The fit is then to the rest.
        logged: (N, k), as they were logged, the inputs that the series holds shifted by a dead
            time. What they still predict is the work of a hidden state.
    """
    if logged is None:
        logged = np.zeros((len(series), 0))
    if known is None:
        known = np.zeros_like(series.y)
    fewest_windows = _WINDOWS_PER_LINEAR_TERM * (1 + series.n_outputs + series.n_inputs)
    fits = []
    for length in _WINDOW_LENGTHS:
        windows = _TaperedWindows(series, length)
        if windows.n_independent >= fewest_windows:
            fits.append(_fit(series, windows, known, logged))
    if not fits:
        return None

    state_scale = spread(series.y)
    term_scale = np.hstack([1, state_scale, spread(series.u)])
    best = min(fits, key=lambda fit: np.linalg.norm(fit.std * term_scale / state_scale[:, None]))

    # What a polynomial of too low a degree misses would pass for a hidden state.
    fits = [fit for fit in fits if fit.degree >= best.degree]
    # Where noise drowns the motion, feedback of that noise would pass for a hidden state.
    allowed_noise = max(_MOST_NOISE_SHARE, min(fit.noise_share for fit in fits))
    hidden = np.max([fit.hidden for fit in fits if fit.noise_share <= allowed_noise], axis=0)
    return replace(best, hidden=hidden)


def nonlinear_terms(x: np.ndarray, u: np.ndarray, degree: int) -> np.ndarray:
    """The monomials of f(x) + g(x) u from degree 2 up to `degree`, as columns.

    x, (N, n), should be in units of about 1. u is (N, m).
    """
    columns = [np.zeros((len(x), 0))]
    for power in range(1, degree + 1):
        for factors in itertools.combinations_with_replacement(range(x.shape[1]), power):
            monomial = x[:, factors].prod(1, keepdims=True)
            if power > 1:
                columns.append(monomial)
            if power < degree:
                columns.append(monomial * u)
    return np.hstack(columns)


class _TaperedWindows:
    """Windows of one length along a series, each with some unbroken past before it.

    Attributes:
        starts: The row at which each window begins.
        lags: The distances before a start at which every window has a sample.
        overlap: How many windows share a sample.
        n_independent: The number of windows, with those that overlap counted as one.
        taper: (length,), the weights of a window's steps: half a sine wave that sums to 1.
    """

    def __init__(self, series: Series, length: int) -> None:
        self.length = length
        age = series.age

        # The past takes an eighth of the median age, but two samples where half of it allows.
        median_age = int(np.median(age))
        longest_lag = max(1, median_age // 8, min(2, median_age // 2))
        self.lags = np.array([lag for lag in _INSTRUMENT_LAGS if lag <= longest_lag])

        possible_ends = np.flatnonzero(age >= length + self.lags[-1])
        stride = max(1, length // 2, math.ceil(len(possible_ends) / _MOST_WINDOWS))
        spacing = stride if length == 1 else _OUT_OF_STEP * stride
        picked = np.arange(0, len(possible_ends) - 0.5, spacing).astype(int)
        self.starts = possible_ends[picked] - length
        self.overlap = max(1.0, length / spacing)
        self.n_independent = len(self.starts) / self.overlap

        taper = np.sin(np.pi * (np.arange(length) + 0.5) / length)
        self.taper = taper / taper.sum()

    def mean(self, per_step: np.ndarray) -> np.ndarray:
        """The tapered mean over each window, from (N, k) to (windows, k)."""
        weighted = [weight * per_step[self.starts + k] for k, weight in enumerate(self.taper)]
        return np.sum(weighted, axis=0)


def _fit(
    series: Series, windows: _TaperedWindows, known: np.ndarray, logged: np.ndarray
) -> DerivativeFit:
    """The fit by instrumental variables on windows of one length."""
    # The fit is in units of the states' distance from the origin and of the inputs' spread.
    state_units = np.sqrt((series.y**2).mean(0))
    state_units[state_units == 0] = 1.0
    input_units = spread(series.u)
    x = series.y / state_units
    u = series.u / input_units

    next_x = np.roll(x, -1, axis=0)
    velocities = windows.mean((next_x - x) / series.steps[:, None])
    speed = spread(velocities)
    velocities = velocities - windows.mean(known / state_units)
    degree, regressors = _choose_polynomial(windows, (x + next_x) / 2, u, velocities, speed)

    # This is two-stage least squares, with the weights as a linear map of the velocities.
    instruments = _instrument_basis(windows, x, u, logged, degree)
    estimator = regress(instruments.T @ regressors, instruments.T)
    weights = estimator @ velocities
    errors = velocities - regressors @ weights
    noise_variance, hidden_variance = _split_errors(windows, errors, instruments, len(weights))

    # The linear terms come first, and only they are kept.
    term_units = np.hstack([1, state_units, input_units])
    linear = slice(len(term_units))
    slope_units = state_units[:, None] / term_units
    blocks = np.array_split(np.arange(len(errors)), _BOOTSTRAP_BLOCKS)
    influence = np.stack([estimator[linear, block] @ errors[block] for block in blocks])
    return DerivativeFit(
        slopes=weights[linear].T * slope_units,
        influence=influence.transpose(0, 2, 1) * slope_units,
        degree=degree,
        noise_share=float((np.sqrt(noise_variance) / speed).max()),
        speed=speed * state_units,
        hidden=np.sqrt(hidden_variance) / speed,
    )


def _terms(x: np.ndarray, u: np.ndarray, degree: int) -> np.ndarray:
    """The columns [1, x, u, nonlinear terms]."""
    return np.hstack([np.ones((len(x), 1)), x, u, nonlinear_terms(x, u, degree)])


def _choose_polynomial(
    windows: _TaperedWindows,
    x: np.ndarray,
    u: np.ndarray,
    velocities: np.ndarray,
    speed: np.ndarray,
) -> tuple[int, np.ndarray]:
    """The lowest degree that fits nearly as well as any, and its terms' means over the windows.

    x and u are those at the middle of each step. Each state's misfit counts by its `speed`.
    """
    n = x.shape[1]
    m = u.shape[1]
    most_terms = min(_MOST_TERMS, windows.n_independent / _WINDOWS_PER_TERM)
    degrees = [1]
    for degree in range(2, _MOST_DEGREE + 1):
        terms_of_f = math.comb(n + degree, n)
        terms_of_g = m * math.comb(n + degree - 1, n)
        if terms_of_f + terms_of_g <= most_terms:
            degrees.append(degree)

    def misfit(regressors: np.ndarray) -> float:
        errors = velocities - regressors @ regress(regressors, velocities)
        # More terms absorb more of the noise, which must not count as a better fit.
        free_share = 1 - regressors.shape[1] / windows.n_independent
        return float(np.linalg.norm(errors.std(0) / speed) / np.sqrt(free_share) + _MISFIT_FLOOR)

    mean_terms = {degree: windows.mean(_terms(x, u, degree)) for degree in degrees}
    misfits = {degree: misfit(mean_terms[degree]) for degree in degrees}
    allowed_misfit = _NEARLY_BEST * min(misfits.values())
    chosen = min(degree for degree in degrees if misfits[degree] <= allowed_misfit)
    return chosen, mean_terms[chosen]


def _instrument_basis(
    windows: _TaperedWindows, x: np.ndarray, u: np.ndarray, logged: np.ndarray, degree: int
) -> np.ndarray:
    """An orthonormal basis, (windows, k), of signals that noise on x inside a window cannot touch.

    They are the polynomial's terms at the sample before the window, earlier samples of x and u, and
    the inputs inside the window. The `logged` inputs count among the last two.
    """
    starts = windows.starts
    terms_before = _terms(x[starts - 1], windows.mean(u), degree)

    inputs = np.hstack([u, logged])
    samples = np.hstack([x, inputs])
    most_instruments = min(windows.n_independent / _WINDOWS_PER_INSTRUMENT, _MOST_PAST_INSTRUMENTS)
    most_lags = max(1, int(most_instruments // samples.shape[1]))
    n_lags = min(len(windows.lags), most_lags)
    evenly_picked = np.linspace(0, len(windows.lags) - 1, n_lags).round().astype(int)
    past = samples[starts[:, None] - windows.lags[evenly_picked]].reshape(len(starts), -1)

    parts = np.array_split(np.arange(windows.length), min(windows.length, _INPUT_PARTS))
    inputs_inside = [inputs[starts[:, None] + part].mean(1) for part in parts]

    instruments = np.hstack([terms_before, past, *inputs_inside])
    return leading_directions(instruments / spread(instruments), _RANK_TOLERANCE)


def _split_errors(
    windows: _TaperedWindows, errors: np.ndarray, instruments: np.ndarray, n_terms: int
) -> tuple[np.ndarray, np.ndarray]:
    """The variances, (n,) each, of the errors' noise and of their part that the past predicts.

    This is Sargan's test. If the errors are noise, the sum of squares that the instruments explain
    is that noise times a chi-square, with a degree of freedom for each instrument beyond the terms.
    """
    n_instruments = instruments.shape[1]
    projection = instruments.T @ errors
    unexplained = errors - instruments @ projection
    free_share = max(_LEAST_FREE_SHARE, 1 - n_instruments / windows.n_independent)
    noise_variance = unexplained.var(0) / free_share

    surplus = max(0, n_instruments - n_terms)
    chi_square_bound = surplus + _CHANCE_DEVIATIONS * (2 * surplus + 1) ** 0.5
    # Differenced noise lets an instrument explain up to twice as much as white noise does.
    by_chance = 2 * windows.overlap * chi_square_bound * noise_variance
    explained = (projection**2).sum(0)
    hidden_variance = (explained - by_chance).clip(0) / len(errors)
    return noise_variance, hidden_variance
