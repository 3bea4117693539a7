"""Each output regressed on past outputs, past inputs and a constant: a high-order ARX model.

It assumes no structure, and feedback in the log does not bias it.

All of it rests on one QR factorisation of the centred data, whose triangular factor has the blocks

    [regressors, targets] = Q [[root, projection],
                               [0,    residual  ]]

The weights solve root W = projection, and residual' residual is the sum of the errors' squares. The
covariance of an output's weights is its noise times inv(root' root).
"""

import numpy as np
from scipy.linalg import qr, solve_triangular

from sirl_torch._base.errors import InputError
from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.identification.linear.series import Series, spread

_MOST_LAGS = 100
_MOST_REGRESSORS = 240
# A model with a single lag is the last resort, so it needs only this many rows for each weight.
_FEWEST_ROWS_PER_WEIGHT = 2
# This ridge picks one among the exact fits of a log with no noise.
_RIDGE = 1e-9
# Errors below this share of an output's spread count as none.
_RESOLUTION = 1e-7
# The bootstrap cuts the log into this many blocks.
_BOOTSTRAP_BLOCKS = 30
# The smoothness prior is tried at these strengths, from next to none to as strong as the data.
_PRIOR_STRENGTHS = np.hstack([_RIDGE, 1e-7, np.geomspace(1e-5, 1, 11)])


class Autoregression:
    """An ARX model of a series with p outputs and m inputs, fitted by least squares.

        y[k] = constant + sum over i = 1..lags of (a_i y[k-i] + b_i u[k-i]) + c h[k-1] + e[k]

    The regressors are h[k-1], y[k-1], u[k-1], y[k-2], u[k-2] and so on, in that order. Each is
    centred and scaled.

    Args:
        series: The log, of N rows.
        lags: How many past samples predict the next.
        nonlinear: (N, q), the further terms h, which vanish at the origin with their slopes. They
            keep a plant's curvature out of the linear part.
        smooth: Whether to use the prior that neighbouring lags of an input weigh alike.

    Attributes:
        rows: The indices of the rows that are predicted.
        regressors: (rows, regressors), less `centre` and divided by `size`.
        triangle: The triangular factor, whose first block is `root`.
        weights: (regressors, p), which predict the outputs less `target_mean`.
        errors: (rows, p), the residuals e.
        measured_noise: (p, p), their covariance.
        noise: The same with `noise_floor` added, so that it is never singular.
    """

    def __init__(
        self,
        series: Series,
        lags: int,
        nonlinear: np.ndarray | None = None,
        *,
        smooth: bool = True,
    ) -> None:
        if nonlinear is None:
            nonlinear = np.zeros((len(series), 0))
        rows = series.rows_after(lags)
        self.series = series
        self.lags = lags
        self.rows = rows
        self.n_nonlinear = nonlinear.shape[1]
        self.noise_floor = np.diag((_RESOLUTION * spread(series.y)) ** 2)

        past = series.past(rows, lags).reshape(len(rows), -1)
        regressors = np.hstack([nonlinear[rows - 1], past])
        self.centre = regressors.mean(0)
        self.size = spread(regressors)
        self.regressors = (regressors - self.centre) / self.size

        targets = _outputs_after_one_period(series, rows)
        self.target_mean = targets.mean(0)
        targets = targets - self.target_mean

        self.triangle = _triangular_factor(self.regressors, targets)
        if smooth and lags > 1:
            self.triangle = self._with_smoothness_prior(self.triangle)
        width = self.n_regressors
        self.root = self.triangle[:width, :width]
        projection = self.triangle[:width, width:]
        self.weights = solve_triangular(self.root, projection)

        self.errors = targets - self.regressors @ self.weights
        degrees_of_freedom = max(1, len(rows) - width - 1)
        self.measured_noise = self.errors.T @ self.errors / degrees_of_freedom
        self.noise = self.measured_noise + self.noise_floor

    @classmethod
    def chosen(cls, series: Series, nonlinear: np.ndarray | None = None) -> "Autoregression":
        """The model with the number of lags that Akaike's corrected criterion picks."""
        n_nonlinear = 0 if nonlinear is None else nonlinear.shape[1]
        longest = cls(series, most_lags(series, n_nonlinear), nonlinear, smooth=False)
        lags = min(range(1, longest.lags + 1), key=longest._akaike_criterion)
        return cls(series, lags, nonlinear)

    @property
    def n_regressors(self) -> int:
        return self.regressors.shape[1]

    @property
    def is_exact(self) -> bool:
        """Whether some output is predicted with no error but rounding."""
        return bool((self.measured_noise.diagonal() < self.noise_floor.diagonal()).any())

    def coefficients(self, weights: np.ndarray | None = None) -> np.ndarray:
        """[a_i, b_i] for each lag, (lags, p, p + m), from the fitted weights or from given ones."""
        if weights is None:
            weights = self.weights
        unscaled = weights / self.size[:, None]
        by_lag = unscaled[self.n_nonlinear :].reshape(self.lags, -1, self.series.n_outputs)
        return by_lag.transpose(0, 2, 1)

    def predictor(self) -> Predictor:
        """The linear part of the model in innovation form."""
        return self._predictor_of(self.weights, self.target_mean)

    def plausible(self, size: int, widening: float, random: np.random.Generator) -> list[Predictor]:
        """`size` models that the log cannot tell from this one, in pairs on either side of it.

        Half follow the textbook covariance, which sees what the data leave open. Half come from a
        bootstrap, which sees misfit and noise that changes. `widening` scales each one's distance.
        """
        n_rows = len(self.rows)
        blocks = np.array_split(np.arange(n_rows), min(_BOOTSTRAP_BLOCKS, n_rows))
        scores = np.stack([self.regressors[block].T @ self.errors[block] for block in blocks])
        error_sums = np.stack([self.errors[block].sum(0) for block in blocks])

        models = []
        for pair in range(size // 2):
            if pair % 2 == 0:
                draw = self._textbook_draw(random)
            else:
                draw = self._bootstrap_draw(scores, error_sums, random)
            weight_change = solve_triangular(self.root, draw[:-1])
            mean_change = draw[-1] / n_rows**0.5
            for factor in (widening, -widening):
                weights = self.weights + factor * weight_change
                target_mean = self.target_mean + factor * mean_change
                models.append(self._predictor_of(weights, target_mean))
        return models

    def delays(self, penalty: float | None = None) -> np.ndarray:
        """For each input, the whole samples that pass before it acts.

        The delay is the number of leading lags whose removal most improves the criterion
        -2 log(likelihood) + penalty * (number of weights). The default penalty is Schwarz's.
        """
        if penalty is None:
            penalty = np.log(len(self.rows))
        p = self.series.n_outputs
        inverse_root = solve_triangular(self.root, np.eye(self.n_regressors))
        noise_std, decorrelation = self.noise_whitening()

        delays = []
        for columns in self._input_columns().T:
            whitened_weights = (self.weights[columns] / noise_std) @ decorrelation.T
            # The covariance of this input's weights is factor' factor. So row d of the scores says
            # how far lag d stands out from zero, given that the lags before it are zero.
            factor = np.linalg.qr(inverse_root[columns].T, mode="r")
            scores = solve_triangular(factor, whitened_weights, trans="T")
            saving_by_lag = p * penalty - (scores**2).sum(1)
            # The last lag always stays.
            saving_by_delay = np.hstack([0, saving_by_lag.cumsum()[:-1]])
            delays.append(int(saving_by_delay.argmax()))
        return np.array(delays)

    def noise_whitening(self) -> tuple[np.ndarray, np.ndarray]:
        """The errors' deviations `std`, and a matrix W that gives W (e / std) unit covariance."""
        std = np.sqrt(self.noise.diagonal())
        correlation = self.noise / np.outer(std, std)
        return std, np.linalg.inv(np.linalg.cholesky(correlation))

    def _input_columns(self) -> np.ndarray:
        """The indices of the regressors that are past inputs, (lags, m)."""
        past_columns = np.arange(self.n_nonlinear, self.n_regressors).reshape(self.lags, -1)
        return past_columns[:, self.series.n_outputs :]

    def _akaike_criterion(self, lags: int) -> float:
        """Akaike's corrected criterion, for each row, of the model that keeps only so many lags.

        That model uses the leading regressors, so its residual is a block of the same triangle.
        """
        p, m = self.series.n_outputs, self.series.n_inputs
        n_rows = len(self.rows)
        n_used = self.n_nonlinear + lags * (p + m)
        residual = self.triangle[n_used:, self.n_regressors :]
        misfit = log_determinant(residual.T @ residual / n_rows + self.noise_floor)
        return misfit + 2 * p * n_used / max(1, n_rows - n_used - p - 1)

    def _with_smoothness_prior(self, triangle: np.ndarray) -> np.ndarray:
        """The triangular factor under a prior that neighbouring lags of an input weigh alike.

        A smooth input, or feedback, leaves the fast response open, and least squares would fill it
        with large numbers. The prior adds the equations strength (b_(i+1) - b_i) = 0, which say
        nothing of the slow response. Its strength is that of the greatest marginal likelihood.
        """
        n_rows, width = self.regressors.shape
        p = self.series.n_outputs
        input_selectors = np.eye(width + p)[self._input_columns()]
        differences = np.diff(input_selectors, axis=0).reshape(-1, width + p)
        n_differences = len(differences)
        triangles = {
            strength: _qr_triangle(np.vstack([triangle, strength * differences]))
            for strength in n_rows**0.5 * _PRIOR_STRENGTHS
        }

        def deviance(strength: float) -> float:
            """-2 log(marginal likelihood), but for a constant."""
            root_diagonal = triangles[strength].diagonal()[:width]
            residual = triangles[strength][width:, width:]
            squared_errors = residual.T @ residual + self.noise_floor * n_rows
            misfit = (n_rows - width + n_differences) * log_determinant(squared_errors)
            complexity = np.log(np.abs(root_diagonal)).sum() - n_differences * np.log(strength)
            return misfit + 2 * p * complexity

        return triangles[min(triangles, key=deviance)]

    def _textbook_draw(self, random: np.random.Generator) -> np.ndarray:
        """A random error of [root weights; sqrt(rows) target_mean], if the errors are white.

        Its rows are then independent, and each has the covariance of the errors.
        """
        # The symmetric root of the correlation makes the draw the same in any units.
        std = np.sqrt(self.noise.diagonal())
        variances, axes = np.linalg.eigh(self.measured_noise / np.outer(std, std))
        root = (axes * np.sqrt(variances.clip(0))) @ axes.T
        standard = random.normal(size=(self.n_regressors + 1, len(variances)))
        return standard @ root * std

    def _bootstrap_draw(
        self, scores: np.ndarray, error_sums: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """The same error by a wild bootstrap, which gives each block's errors a random factor.

        Args:
            scores: (blocks, regressors, p), each block's sums of regressor times error.
            error_sums: (blocks, p), the sum of each block's errors.
            random: The source of the factors.
        """
        n_rows = len(self.rows)
        # The fit has absorbed a part of the noise, so its errors are too small by this factor.
        inflation = (n_rows / max(1, n_rows - self.n_regressors)) ** 0.5
        factors = inflation * random.normal(size=len(scores))
        of_weights = solve_triangular(self.root, np.tensordot(factors, scores, 1), trans="T")
        of_mean = factors @ error_sums / n_rows**0.5
        return np.vstack([of_weights, of_mean])

    def _predictor_of(self, weights: np.ndarray, target_mean: np.ndarray) -> Predictor:
        """The observer canonical form of the linear part, for these weights.

        Block i of the state is what the samples so far add to the prediction i steps ahead:

            x_i+ = x_(i+1) + a_i y + b_i u,         y = x_1 + e
        """
        p = self.series.n_outputs
        order = self.lags * p
        K, B = np.hsplit(self.coefficients(weights).reshape(order, -1), [p])
        C = np.eye(p, order)
        shift = np.eye(order, k=p)
        constant = target_mean - (self.centre / self.size) @ weights
        return Predictor(
            A=shift + K @ C,
            B=B,
            C=C,
            K=K,
            noise=self.noise,
            drift=C.T @ constant,
            offset=np.zeros(p),
            period=self.series.period,
        )


def most_lags(series: Series, n_nonlinear: int = 0, rows_per_weight: int = 6) -> int:
    """The most lags that leave so many rows for each weight, and two thirds of the log in use.

    Raises:
        InputError: If the log is too short even for one lag.
    """
    age = series.age
    regressors_per_lag = series.n_outputs + series.n_inputs

    def n_weights(lags: int) -> int:
        return lags * regressors_per_lag + n_nonlinear + 1

    for lags in range(min(_MOST_LAGS, _MOST_REGRESSORS // regressors_per_lag), 1, -1):
        usable_rows = (age >= lags).sum()
        uses_most_of_log = 3 * usable_rows >= 2 * len(series)
        if uses_most_of_log and usable_rows >= rows_per_weight * n_weights(lags):
            return lags
    if (age >= 1).sum() >= _FEWEST_ROWS_PER_WEIGHT * n_weights(1):
        return 1
    raise InputError(
        "data",
        f"too few rows: {len(age)} rows in {series.first.sum()} unbroken stretches cannot fit a "
        "model of these signals; record more",
    )


def log_determinant(covariance: np.ndarray) -> float:
    """log |det covariance|, which measures the misfit of a model with Gaussian errors."""
    _sign, logarithm = np.linalg.slogdet(covariance)
    return logarithm


def _outputs_after_one_period(series: Series, rows: np.ndarray) -> np.ndarray:
    """The outputs at these rows, had the step before each lasted exactly one period.

    A step that is a little longer than usual moves the output that much further.
    """
    before = series.y[rows - 1]
    correction = series.period / series.steps[rows - 1, None]
    return before + (series.y[rows] - before) * correction


def _triangular_factor(regressors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The triangular factor of [regressors, targets], with a slight ridge on the weights."""
    n_rows, width = regressors.shape
    ridge = _RIDGE * n_rows**0.5 * np.eye(width + targets.shape[1])
    ridge[width:] = 0
    return _qr_triangle(np.vstack([np.hstack([regressors, targets]), ridge]))


def _qr_triangle(matrix: np.ndarray) -> np.ndarray:
    """The square factor R of a tall matrix Q R."""
    (triangle,) = qr(matrix, mode="r")
    return triangle[: matrix.shape[1]]
