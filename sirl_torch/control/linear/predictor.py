"""A sampled linear model in innovation form, and the exact sampling of a continuous one."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, expm

from sirl_torch.control.linear.riccati import TINY, solve_riccati, symmetric


@dataclass(frozen=True)
class Predictor:
    """A sampled linear model in innovation form, with n states, m inputs and p outputs.

        x+ = A x + B u + K e + drift
        y  = C x + e + offset

    The innovation e is the error of the one-step prediction of y. It is white, with the covariance
    `noise`. So K is the gain of the model's steady-state Kalman predictor.
    """

    A: np.ndarray  # (n, n)
    B: np.ndarray  # (n, m)
    C: np.ndarray  # (p, n)
    K: np.ndarray  # (n, p)
    noise: np.ndarray  # (p, p)
    drift: np.ndarray  # (n,)
    offset: np.ndarray  # (p,)
    period: float  # in seconds

    @classmethod
    def of_states(
        cls, A: np.ndarray, B: np.ndarray, period: float, drift: np.ndarray | None = None
    ) -> "Predictor":
        """The model y+ = A y + B u + drift, whose outputs are its whole state.

        With C = I and K = A, the prediction A x + K e is A y.
        """
        identity = np.eye(len(A))
        zero = np.zeros(len(A))
        if drift is None:
            drift = zero
        return cls(A, B, C=identity, K=A, noise=identity, drift=drift, offset=zero, period=period)

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    def delayed(self, delays: np.ndarray) -> "Predictor":
        """The model in which input j acts `delays[j]` samples later.

        Each delayed input gets a shift register of further states. It enters at the register's
        last state, and drives the model from the first.
        """
        n = self.order
        added = int(delays.sum())
        A = block_diag(self.A, np.zeros((added, added)))
        B = np.pad(self.B, ((0, added), (0, 0)))
        start = n
        for j, delay in enumerate(delays):
            if delay == 0:
                continue
            stop = start + delay
            B[:, j] = 0.0
            B[stop - 1, j] = 1.0
            A[start:stop, start:stop] = np.eye(delay, k=1)
            A[:n, start] = self.B[:, j]
            start = stop
        return replace(
            self,
            A=A,
            B=B,
            C=np.pad(self.C, ((0, 0), (0, added))),
            K=np.pad(self.K, ((0, added), (0, 0))),
            drift=np.pad(self.drift, (0, added)),
        )

    def held(self, samples: int) -> "Predictor":
        """The model over k = `samples` periods, during which the input is held.

            x+ = A^k x + (I + A + ... + A^(k-1)) (B u + drift) + A^(k-1) K e

        The innovation e is that of the first sample. The later ones are left out.
        """
        power = np.eye(self.order)
        sum_of_powers = np.eye(self.order)
        for _ in range(samples - 1):
            power = power @ self.A
            sum_of_powers = sum_of_powers + power
        return replace(
            self,
            A=power @ self.A,
            B=sum_of_powers @ self.B,
            K=power @ self.K,
            drift=sum_of_powers @ self.drift,
            period=samples * self.period,
        )

    def filtered(self, load: np.ndarray, sensor: np.ndarray, samples: int = 1) -> "Predictor":
        """The Kalman predictor that reads y once in `samples` periods, under further white noise.

        With P for the covariance of its error in the state, the new model has

            noise = C P C' + measurement,       K = (A P C' + cross) inv(noise),

        where [[process, cross], [cross', measurement]] is the covariance of all the noise that
        enters the state and the reading between two readings.

        Args:
            load: (m,), the standard deviations of the noise that is added to the inputs.
            sensor: (p,), those of the noise that is added to the outputs.
            samples: The periods from one reading to the next, over which the input is held.
        """
        slow = self.held(samples)
        load_effect = self.B * load
        process_per_sample = self.K @ self.noise @ self.K.T + load_effect @ load_effect.T
        process = process_per_sample
        for _ in range(samples - 1):
            process = self.A @ process @ self.A.T + process_per_sample
        cross = slow.K @ self.noise
        measurement = self.noise + np.diag(sensor**2)

        P = _error_covariance(slow.A, self.C, process, cross, measurement)
        noise = symmetric(self.C @ P @ self.C.T + measurement)
        K = np.linalg.solve(noise, (slow.A @ P @ self.C.T + cross).T).T
        return replace(slow, K=K, noise=noise)


def _error_covariance(
    A: np.ndarray, C: np.ndarray, process: np.ndarray, cross: np.ndarray, measurement: np.ndarray
) -> np.ndarray:
    """The covariance of a Kalman predictor's error, from the Riccati equation of (A', C')."""
    # The solver loses digits unless the noise is near 1, so it works in units of the noise.
    state_unit = max(process.diagonal().max(), TINY) ** 0.5
    output_units = np.sqrt(measurement.diagonal())
    units = np.hstack([np.full(len(A), state_unit), output_units])
    covariance = np.block([[process, cross], [cross.T, measurement]]) / np.outer(units, units)
    scaled_C = state_unit * (C / output_units[:, None])
    return state_unit**2 * solve_riccati(A.T, scaled_C.T, covariance, sampled=True).P


def held_step(A: np.ndarray, B: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """F and G of x+ = F x + G u, for dx/dt = A x + B u with the input held for the period.

    They are the blocks of expm(period [[A, B], [0, 0]]) = [[F, G], [0, I]].
    """
    n, m = B.shape
    generator = np.block([[A, B], [np.zeros((m, n + m), dtype=A.dtype)]])
    step = expm(period * generator)
    return step[:n, :n], step[:n, n:]
