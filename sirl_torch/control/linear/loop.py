"""A linear controller closed around a sampled model: poles, margins, cost and responses."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import matrix_balance, schur, solve_triangular

from sirl_torch.control.linear.equilibria import steady_state
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.control.linear.riccati import LQWeights, growth_rate, lyapunov

# The grid of frequencies has this many points. It starts `_BELOW_SLOWEST_POLE` times below the
# slowest pole, but within `_LOWEST_ANGLE_RANGE`, in radians a sample.
_GRID_POINTS = 400
_BELOW_SLOWEST_POLE = 100
_LOWEST_ANGLE_RANGE = (1e-7, 1e-3)


@dataclass(frozen=True)
class Margins:
    """The worst stability margins over the inputs, each broken alone with the others closed."""

    gain_margin: float  # the factor by which the loop's gain may rise
    lower_gain_margin: float  # the factor to which it may fall
    phase_margin: float  # degrees
    delay_margin: float  # seconds


class Sensitivity(NamedTuple):
    """S = 1 / (1 + L) at F frequencies, where L is the loop's gain when one input is broken."""

    frequencies: np.ndarray  # (F,), in rad/s
    values: np.ndarray  # (F, m), complex


class OperatingPoint(NamedTuple):
    """The outputs and inputs of a loop at rest."""

    y: np.ndarray  # (p,)
    u: np.ndarray  # (m,)


class StepResponse(NamedTuple):
    """The outputs and inputs after the set point has moved from zero to `target`."""

    target: np.ndarray  # (p,)
    y: np.ndarray  # (samples, p)
    u: np.ndarray  # (samples, m)


class LinearLoop:
    """A sampled model under the actor mu(z) = -gain z, with the controller's memory if it has one.

    The loop's state s is the model's state and then the memory. With d for a load that is added to
    the inputs, v for what is added to the outputs, and r for the reference:

        s+ = A s + B_load d + B_sensor v + B_reference r
        y  = C_y s + v
        u  = C_u s + D_sensor v + D_reference r
    """

    def __init__(
        self, model: Predictor, gain: np.ndarray, memory: LinearMemory | None = None
    ) -> None:
        p, n = model.C.shape
        if memory is None:
            memory = LinearMemory.none(p, len(gain))
        controller = memory.linear(gain)
        k = len(controller.A)

        self.model = model
        self.D_sensor = controller.D[:, :p]
        self.D_reference = controller.D[:, p:]
        self.C_y = np.pad(model.C, ((0, 0), (0, k)))
        self.C_u = np.hstack([self.D_sensor @ model.C, controller.C])
        self.B_load = np.pad(model.B, ((0, k), (0, 0)))

        # The controller's arguments [y, r] move the model through u, and the memory directly.
        through_input = self.B_load @ controller.D
        into_memory = np.pad(controller.B, ((n, 0), (0, 0)))
        self.B_sensor, self.B_reference = np.hsplit(through_input + into_memory, 2)

        self.A = np.block([[model.A, model.B @ controller.C], [np.zeros((k, n)), controller.A]])
        # So far the controller reads nothing. Feeding it y = C_y s closes the loop.
        self.A += self.B_sensor @ self.C_y

    @cached_property
    def growth(self) -> float:
        """The real part of the rightmost pole, in 1/s."""
        return growth_rate(self.A, self.model.period)

    def noise_cost(self, weights: LQWeights) -> float:
        """The mean of y'Qy + u'Ru under the model's noise, less what no controller could avoid.

        The part that is left out is that of the present innovation in y.
        """
        if self.growth >= 0:
            return np.inf
        noise = self.model.noise
        B_innovation = self._in_loop_state(self.model.K) + self.B_sensor
        state_covariance = lyapunov(self.A, B_innovation @ noise @ B_innovation.T)
        y_covariance = self.C_y @ state_covariance @ self.C_y.T
        u_covariance = (
            self.C_u @ state_covariance @ self.C_u.T + self.D_sensor @ noise @ self.D_sensor.T
        )
        return float(np.trace(weights.Q @ y_covariance) + np.trace(weights.R @ u_covariance))

    def rest(self) -> OperatingPoint:
        """Where the model's drift and offset bring the loop to rest."""
        offset = self.model.offset
        forcing = self._in_loop_state(self.model.drift) + self.B_sensor @ offset
        state = np.linalg.solve(np.eye(len(self.A)) - self.A, forcing)
        y = self.C_y @ state + offset
        u = self.C_u @ state + self.D_sensor @ offset
        return OperatingPoint(y, u)

    def offset_cost(self, weights: LQWeights) -> float:
        """The cost rate of the distance from the loop's state of rest to the model's best one."""
        model = self.model
        actual = self.rest()
        best = steady_state(model, weights, model.drift[:, None], -model.offset[:, None])
        y_error = actual.y - model.C @ best.x[:, 0] - model.offset
        u_error = actual.u - best.u[:, 0]
        return float(y_error @ weights.Q @ y_error + u_error @ weights.R @ u_error)

    def response_time(self, weights: LQWeights) -> float:
        """The mean time, in periods, at which the cost of an impulse at the inputs is incurred.

        It is sum(k cost_k) / sum(cost_k) over the samples k = 1, 2, ... after an impulse of
        covariance inv(R). Each sum is the solution of a Lyapunov equation.
        """
        cost_rate = self.C_y.T @ weights.Q @ self.C_y + self.C_u.T @ weights.R @ self.C_u
        total_cost = lyapunov(self.A.T, cost_rate)
        time_weighted_cost = lyapunov(self.A.T, total_cost)
        start_covariance = self.B_load @ np.linalg.solve(weights.R, self.B_load.T)
        with np.errstate(all="ignore"):
            time_weighted = np.trace(time_weighted_cost @ start_covariance)
            total = np.trace(total_cost @ start_covariance)
            return float(np.nan_to_num(time_weighted / total, nan=1.0))

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """The response of u + d to the load d at each input: 1 + diag(C_u inv(zI - A) B_load)."""
        angles = self._frequency_grid()
        # In the Schur basis A is triangular, so each frequency takes only a back substitution.
        balanced, (scale, _) = matrix_balance(self.A, permute=False, separate=True)
        triangle, basis = schur(balanced, output="complex")
        C = (self.C_u * scale) @ basis
        B = (basis.conj().T / scale) @ self.B_load
        identity = np.eye(len(triangle))
        values = []
        for z in np.exp(1j * angles):
            state_response = solve_triangular(z * identity - triangle, B, check_finite=False)
            values.append(1 + np.diagonal(C @ state_response))
        return Sensitivity(angles / self.model.period, np.array(values))

    def margins(self) -> Margins:
        """The gain, phase and delay margins of a stable loop."""
        frequencies, sensitivity = self.sensitivity
        # The first entries stand for the margins of a loop that has no crossing.
        critical_gains = [0.0, np.inf]
        phase_margins = [np.inf]
        delay_margins = [np.inf]
        for S in sensitivity.T:
            critical_gains.extend(_critical_gains(S))
            # The loop crosses over, with |L| = 1, where the real part of S is one half.
            from_crossover = S.real - 0.5
            crossover_frequencies = _at_sign_changes(from_crossover, frequencies)
            crossover_S = _at_sign_changes(from_crossover, S)
            # A lag by the angle of -L = 1 - 1 / S turns L onto -1.
            critical_lags = np.angle(1 - 1 / crossover_S)
            phase_margins.extend(np.degrees(np.abs(critical_lags)))
            delay_margins.extend(critical_lags % (2 * np.pi) / crossover_frequencies)

        upper_gain = min(factor for factor in critical_gains if factor > 1)
        lower_gain = max(factor for factor in critical_gains if factor <= 1)
        return Margins(
            gain_margin=float(upper_gain),
            lower_gain_margin=float(round(lower_gain, 3)),
            phase_margin=float(min(phase_margins)),
            delay_margin=float(min(delay_margins)),
        )

    def step(self, weights: LQWeights, size: np.ndarray, samples: int) -> StepResponse:
        """The response to a step to the state of rest whose outputs are nearest `size`, (p,)."""
        no_forcing = np.zeros((self.model.order, 1))
        rest = steady_state(self.model, weights, no_forcing, size[:, None])
        target = self.model.C @ rest.x[:, 0]
        if self.D_reference.any():
            start = np.zeros(len(self.A))
            y_shift = np.zeros_like(target)
            u_shift = self.D_reference @ target
        else:
            # This controller takes no reference, so the same step is a start away from its set
            # point, seen from that start.
            start = self._in_loop_state(-rest.x[:, 0])
            y_shift = target
            u_shift = rest.u[:, 0]

        states = np.empty((samples, len(start)))
        state = start
        for k in range(samples):
            states[k] = state
            state = self.A @ state + self.B_reference @ target
        y = states @ self.C_y.T + y_shift
        u = states @ self.C_u.T + u_shift
        return StepResponse(target, y, u)

    def _in_loop_state(self, rows: np.ndarray) -> np.ndarray:
        """A vector or matrix with a row for each of the model's states, and zeros for memory."""
        memory_rows = np.zeros((len(self.A) - len(rows), *rows.shape[1:]))
        return np.concatenate([rows, memory_rows])

    def _frequency_grid(self) -> np.ndarray:
        """Rising frequencies up to Nyquist's, in radians a sample."""
        poles = np.linalg.eigvals(self.A).astype(complex)
        slowest_pole = np.abs(poles - 1).min()
        lowest = np.clip(slowest_pole / _BELOW_SLOWEST_POLE, *_LOWEST_ANGLE_RANGE)
        grid = np.geomspace(lowest, np.pi, _GRID_POINTS)
        # The poles' frequencies catch resonances that are narrower than the grid.
        angles = np.concatenate([grid, np.abs(np.angle(poles))])
        return np.unique(angles[angles >= lowest])


def _critical_gains(S: np.ndarray) -> list[float]:
    """The factors k >= 0 on one loop's gain that put a pole on the unit circle.

    Such a pole needs 1 + k L = 0, which is T = 1 / (1 - k) for T = 1 - S. So T must be real, as it
    also is at both ends of the grid. A value from 0 up to 1 gives no such k.
    """
    T = 1 - S
    real_values = np.concatenate([_at_sign_changes(T.imag, T).real, T[[0, -1]].real])
    return [1 - 1 / value for value in real_values if not 0 <= value < 1]


def _at_sign_changes(signal: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`values`, interpolated linearly to each place where `signal` changes its sign."""
    i = np.flatnonzero(signal[:-1] * signal[1:] < 0)
    return values[i] + (values[i + 1] - values[i]) * signal[i] / (signal[i] - signal[i + 1])
