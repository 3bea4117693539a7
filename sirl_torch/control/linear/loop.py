"""A linear controller closed around a sampled model: poles, margins, cost and responses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import matrix_balance, schur, solve_triangular

from sirl_torch.control.linear.design import steady_state
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.control.linear.riccati import LQWeights, growth_rate, lyapunov

_FREQUENCIES = 400


@dataclass(frozen=True)
class Margins:
    """The worst over the inputs, each broken alone with the other loops closed."""

    gain_margin: float  # the factor by which the loop's gain may rise
    lower_gain_margin: float  # the factor to which it may fall
    phase_margin: float  # degrees
    delay_margin: float  # seconds


class LinearLoop:
    """Its state is the model's and then the controller's."""

    def __init__(
        self, model: Predictor, gain: np.ndarray, memory: LinearMemory | None = None
    ) -> None:
        (p, n), m = model.C.shape, len(gain)
        A, B, C, D = (memory or LinearMemory.none(p, m)).linear(gain)
        self.model, self.output = model, np.pad(model.C, ((0, 0), (0, len(A))))
        self.load = np.pad(model.B, ((0, len(A)), (0, 0)))
        self.direct, self.direct_reference = D[:, :p], D[:, p:]
        self.sensor, self.reference = np.split(self.load @ D + np.pad(B, ((n, 0), (0, 0))), 2, 1)
        self.input = np.c_[self.direct @ model.C, C]
        self.A = np.block([[model.A, model.B @ C], [np.zeros((len(A), n)), A]])
        self.A += self.sensor @ self.output

    @cached_property
    def growth(self) -> float:
        """The real part of the rightmost pole, in 1/s."""
        return growth_rate(self.A, self.model.period)

    def _padded(self, rows: np.ndarray) -> np.ndarray:
        return np.r_[rows, np.zeros((len(self.A) - len(rows), *rows.shape[1:]))]

    def noise_cost(self, weights: LQWeights) -> float:
        """The mean cost rate under the model's noise, less what no controller could avoid."""
        if self.growth >= 0:
            return np.inf
        noise, driven = self.model.noise, self._padded(self.model.K) + self.sensor
        spread = lyapunov(self.A, driven @ noise @ driven.T)
        inputs = self.input @ spread @ self.input.T + self.direct @ noise @ self.direct.T
        outputs = self.output @ spread @ self.output.T
        return float(np.trace(weights.Q @ outputs) + np.trace(weights.R @ inputs))

    def rest(self) -> tuple[np.ndarray, np.ndarray]:
        """y and u where the loop comes to rest."""
        offset = self.model.offset
        push = self._padded(self.model.drift) + self.sensor @ offset
        state = np.linalg.solve(np.eye(len(push)) - self.A, push)
        return self.output @ state + offset, self.input @ state + self.direct @ offset

    def offset_cost(self, weights: LQWeights) -> float:
        """The cost rate of resting there, and not at the model's best state of rest."""
        model, (y, u) = self.model, self.rest()
        x, trim = steady_state(model, weights, model.drift[:, None], -model.offset[:, None])
        y, u = y - model.C @ x[:, 0] - model.offset, u - trim[:, 0]
        return float(y @ weights.Q @ y + u @ weights.R @ u)

    def response_time(self, weights: LQWeights) -> float:
        """The mean age, in periods, of the cost that follows a jolt at the inputs."""
        rate = self.output.T @ weights.Q @ self.output + self.input.T @ weights.R @ self.input
        total = lyapunov(self.A.T, rate)
        aged = lyapunov(self.A.T, total)
        jolt = self.load @ np.linalg.solve(weights.R, self.load.T)
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(np.trace(aged @ jolt) / np.trace(total @ jolt), nan=1.0))

    @cached_property
    def sensitivity(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies (F,) in rad/s, and 1 / (1 + L) at each input, (F, m)."""
        poles = np.linalg.eigvals(self.A).astype(complex)
        # The poles' own frequencies catch resonances that are narrower than the grid.
        slowest = np.clip(np.abs(poles - 1).min() / 100, 1e-7, 1e-3)
        angles = np.r_[np.geomspace(slowest, np.pi, _FREQUENCIES), np.abs(np.angle(poles))]
        angles = np.unique(angles[angles >= slowest])
        balanced, (size, _) = matrix_balance(self.A, permute=False, separate=True)
        H, U = schur(balanced, output="complex")
        left, right, identity = self.input * size @ U, U.conj().T / size @ self.load, np.eye(len(H))
        values = [
            1 + np.diagonal(left @ solve_triangular(z * identity - H, right, check_finite=False))
            for z in np.exp(1j * angles)
        ]
        return angles / self.model.period, np.array(values)

    def margins(self) -> Margins:
        frequencies, sensitivity = self.sensitivity
        gains, phases, delays = [0.0, np.inf], [np.inf], [np.inf]
        for own in sensitivity.T:
            # A factor k on the loop puts a pole on the axis where 1 - S = 1 / (1 - k).
            closed = 1 - own
            real = np.r_[_crossings(closed.imag, closed).real, closed[[0, -1]].real]
            gains += [1 - 1 / value for value in real if value and not 0 < value < 1]
            # |L| = 1 where the real part of S is one half.
            crossing = _crossings(own.real - 0.5, own)
            lag = np.angle(1 - 1 / crossing)
            phases += list(np.degrees(np.abs(lag)))
            delays += list(lag % (2 * np.pi) / _crossings(own.real - 0.5, frequencies))
        upper, lower = min(k for k in gains if k > 1), round(max(k for k in gains if k <= 1), 3)
        return Margins(*map(float, (upper, lower, min(phases), min(delays))))

    def step(self, weights: LQWeights, size: np.ndarray, samples: int) -> tuple[np.ndarray, ...]:
        """Target (p,), y and u after the set point moves to the state of rest nearest `size`."""
        rest, trim = steady_state(self.model, weights, 0 * self.model.B[:, :1], size[:, None])
        target, tracks = self.model.C @ rest[:, 0], self.direct_reference.any()
        # With no reference to set, the same step is a start away from the set point.
        state, path = self._padded(0 * rest[:, 0] if tracks else -rest[:, 0]), []
        for _ in range(samples):
            path.append(state)
            state = self.A @ state + self.reference @ target
        y = np.array(path) @ self.output.T + (0 if tracks else target)
        u = np.array(path) @ self.input.T + (self.direct_reference @ target if tracks else trim.T)
        return target, y, u


def _crossings(level: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`values`, interpolated to where `level` changes sign."""
    i = np.flatnonzero(level[:-1] * level[1:] < 0)
    return values[i] + (values[i + 1] - values[i]) * level[i] / (level[i] - level[i + 1])
