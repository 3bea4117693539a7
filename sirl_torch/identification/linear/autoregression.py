"""Each output regressed on past outputs, past inputs and a constant: a high-order ARX model.

It assumes no structure, and feedback in the log does not bias it.
"""

import numpy as np
from scipy.linalg import qr, solve_triangular

from sirl_torch._base.errors import InputError
from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.identification.linear.series import Series, spread

_MOST_LAGS, _MOST_REGRESSORS = 100, 240
_RIDGE = 1e-9  # picks one among the exact fits of a log with no noise
_RESOLUTION = 1e-7  # errors below this share of an output count as none
_STRETCHES = 30
_STRENGTHS = np.r_[_RIDGE, 1e-7, np.geomspace(1e-5, 1, 11)]


def past_of(series: Series, rows: np.ndarray, lags: int) -> np.ndarray:
    """(rows, lags, p + m): the outputs and inputs before each row, the latest first."""
    return np.c_[series.y, series.u][rows[:, None] - np.arange(1, lags + 1)]


def longest_past(series: Series, others: int = 0, rows_each: int = 6) -> int:
    """The most lags that leave `rows_each` for every regressor, and use most of the log."""
    width, age = series.y.shape[1] + series.u.shape[1], series.age
    for lags in range(max(1, min(_MOST_LAGS, _MOST_REGRESSORS // width)), 0, -1):
        rows, needed = (age >= lags).sum(), lags * width + others + 1
        if rows >= (rows_each if lags > 1 else 2) * needed and (
            lags == 1 or 3 * rows >= 2 * len(age)
        ):
            return lags
    raise InputError(
        "data",
        f"too few rows: {len(age)} rows in {series.first.sum()} unbroken stretches cannot fit a "
        "model of these signals; record more",
    )


class Autoregression:
    """`others`, (N, q), are further regressors from the row before, which vanish at the origin."""

    def __init__(
        self, series: Series, lags: int, others: np.ndarray | None = None, *, smooth: bool = True
    ) -> None:
        self.series, self.lags, self.rows = series, lags, series.rows_after(lags)
        self.others = np.zeros((len(series), 0)) if others is None else others
        rows, y = self.rows, series.y
        # A step that is a little longer than usual moves the output that much further.
        pace = series.period / series.steps[rows - 1, None]
        targets = y[rows - 1] + (y[rows] - y[rows - 1]) * pace
        regressors = np.c_[
            self.others[rows - 1], past_of(series, rows, lags).reshape(len(rows), -1)
        ]
        self.centre, self.size, self.level = regressors.mean(0), spread(regressors), targets.mean(0)
        self.regressors, targets = (regressors - self.centre) / self.size, targets - self.level
        width = len(self.size)
        ridge = _RIDGE * len(rows) ** 0.5 * np.eye(width + y.shape[1])
        ridge[width:] = 0
        (self.triangle,) = qr(np.r_[np.c_[self.regressors, targets], ridge], mode="r")
        self.triangle = self.triangle[: len(ridge)]
        if smooth and lags > 1:
            self.triangle = self._smoothed(self.triangle)
        self.root = self.triangle[:width, :width]
        self.weights = solve_triangular(self.root, self.triangle[:width, width:])
        self.errors = targets - self.regressors @ self.weights
        self.floor = np.diag((_RESOLUTION * spread(y)) ** 2)
        self.measured_noise = self.errors.T @ self.errors / max(1, len(rows) - width - 1)
        self.noise = self.measured_noise + self.floor

    def _smoothed(self, triangle: np.ndarray) -> np.ndarray:
        """With a prior that neighbouring lags of an input weigh alike, as strong as is likeliest.

        A smooth input, or feedback, leaves the fast response open, and least squares would fill it
        with large numbers. The prior says nothing of the slow response.
        """
        (rows, width), (p, m) = self.regressors.shape, (len(self.level), self.series.u.shape[1])
        own = np.eye(width, width + p)[self.others.shape[1] :].reshape(self.lags, p + m, -1)
        roughness = np.diff(own[:, p:], axis=0).reshape(-1, width + p)
        floor = np.diag((_RESOLUTION * spread(self.series.y)) ** 2) * rows

        def fitted(strength: float) -> tuple[float, np.ndarray]:
            found = qr(np.r_[triangle, strength * roughness], mode="r")[0][: width + p]
            left, volume = found[width:, width:], np.log(np.abs(found.diagonal()[:width])).sum()
            misfit = (rows - width + len(roughness)) * np.linalg.slogdet(left.T @ left + floor)[1]
            return misfit + 2 * p * (volume - len(roughness) * np.log(strength)), found

        return min(map(fitted, rows**0.5 * _STRENGTHS), key=lambda fit: fit[0])[1]

    @classmethod
    def chosen(cls, series: Series, others: np.ndarray | None = None) -> "Autoregression":
        """With the number of lags that Akaike's criterion picks."""
        extra = 0 if others is None else others.shape[1]
        whole = cls(series, longest_past(series, extra), others, smooth=False)
        rows, width, p = len(whole.rows), len(whole.size), series.y.shape[1]

        def criterion(lags: int) -> float:
            used = extra + lags * (p + series.u.shape[1])
            left = whole.triangle[used:, width:]
            misfit = np.linalg.slogdet(left.T @ left / rows + whole.floor)[1]
            return misfit + 2 * p * used / max(1, rows - used - p - 1)

        return cls(series, min(range(1, whole.lags + 1), key=criterion), others)

    @property
    def is_exact(self) -> bool:
        return bool((self.measured_noise.diagonal() < self.floor.diagonal()).any())

    def coefficients(self, weights: np.ndarray | None = None) -> np.ndarray:
        """(lags, p, p + m): what each past sample adds to the prediction."""
        own = (self.weights if weights is None else weights) / self.size[:, None]
        return own[self.others.shape[1] :].reshape(self.lags, -1, own.shape[1]).transpose(0, 2, 1)

    def predictor(self, change: np.ndarray | None = None) -> Predictor:
        """`change` is added to the weights, and its last row to the constant."""
        weights, level, p = self.weights, self.level, len(self.level)
        if change is not None:
            weights, level = weights + change[:-1], level + change[-1]
        K, B = np.split(self.coefficients(weights).reshape(self.lags * p, -1), [p], 1)
        C, constant = np.eye(p, len(K)), level - self.centre / self.size @ weights
        A = np.eye(len(K), k=p) + K @ C
        return Predictor(A, B, C, K, self.noise, C.T @ constant, np.zeros(p), self.series.period)

    def plausible(self, size: int, widening: float, random: np.random.Generator) -> list[Predictor]:
        """Models that the log cannot tell from this one, in pairs on either side of it.

        Half follow the textbook covariance, which sees what the data leave open. Half weigh whole
        stretches at random, which sees misfit and noise that changes.
        """
        parts = np.array_split(np.arange(len(self.rows)), min(_STRETCHES, len(self.rows)))
        scores = np.stack([self.regressors[part].T @ self.errors[part] for part in parts])
        sums, rows = np.stack([self.errors[part].sum(0) for part in parts]), len(self.rows)
        absorbed = (rows / max(1, rows - len(self.size))) ** 0.5
        levels, axes = np.linalg.eigh(self.measured_noise)
        models = []
        for number in range(size // 2):
            if number % 2:
                drawn = absorbed * random.normal(size=len(parts))
                white = solve_triangular(self.root, np.tensordot(drawn, scores, 1), trans="T")
                white = np.r_[white, [drawn @ sums / rows**0.5]]
            else:
                white = random.normal(size=(len(self.size) + 1, len(levels)))
                white = white * levels.clip(0) ** 0.5 @ axes.T
            change = np.r_[solve_triangular(self.root, white[:-1]), white[-1:] / rows**0.5]
            models += [self.predictor(sign * widening * change) for sign in (1, -1)]
        return models

    def delays(self, price: float | None = None) -> np.ndarray:
        """For each input, the whole samples that pass before it acts.

        `price` is what a coefficient must add to the likelihood; by default, Schwarz's.
        """
        p, m = self.series.y.shape[1], self.series.u.shape[1]
        inverse = solve_triangular(self.root, np.eye(len(self.root)))
        size = np.sqrt(self.noise.diagonal())
        whitening = np.linalg.inv(np.linalg.cholesky(self.noise / np.outer(size, size))).T
        delays = []
        for j in range(m):
            own = self.others.shape[1] + p + j + (p + m) * np.arange(self.lags)
            # Row d then says how far lag d stands out, given that the lags before it are zero.
            factor = np.linalg.qr(inverse[own].T, mode="r")
            scores = solve_triangular(factor, self.weights[own] / size @ whitening, trans="T")
            saved = (p * (price or np.log(len(self.rows))) - (scores**2).sum(1)).cumsum()
            delays.append(int(np.r_[0, saved[:-1]].argmax()))
        return np.array(delays)
