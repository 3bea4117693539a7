"""A sampled linear model in innovation form."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import (
    block_diag,
    expm,
)

from sirl_torch.control.linear.riccati import solve_riccati, symmetric


@dataclass(frozen=True)
class Predictor:
    """x+ = A x + B u + K e + drift and y = C x + e + offset, for white e of covariance `noise`."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    K: np.ndarray
    noise: np.ndarray
    drift: np.ndarray
    offset: np.ndarray
    period: float

    @classmethod
    def of_states(
        cls, A: np.ndarray, B: np.ndarray, period: float, drift: np.ndarray | None = None
    ) -> "Predictor":
        """For y+ = A y + B u + drift."""
        identity, zero = np.eye(len(A)), np.zeros(len(A))
        return cls(A, B, identity, A, identity, zero if drift is None else drift, zero, period)

    @property
    def order(self) -> int:
        return len(self.A)

    def delayed(self, delays: np.ndarray) -> "Predictor":
        """With each input acting so many samples later, through states that hold it meanwhile."""
        n, extra = self.order, int(delays.sum())
        A, B = block_diag(self.A, np.zeros((extra, extra))), np.pad(self.B, ((0, extra), (0, 0)))
        for j, (delay, end) in enumerate(zip(delays, n + delays.cumsum(), strict=True)):
            if delay:
                begin = end - delay
                A[:n, begin], B[:, j] = self.B[:, j], np.arange(n + extra) == end - 1
                A[begin:end, begin:end] = np.eye(delay, k=1)
        return replace(
            self,
            A=A,
            B=B,
            C=np.pad(self.C, ((0, 0), (0, extra))),
            K=np.pad(self.K, ((0, extra), (0, 0))),
            drift=np.pad(self.drift, (0, extra)),
        )

    def held(self, samples: int) -> "Predictor":
        """For inputs held over so many samples. Its gain K is that of the first of them."""
        power, total = np.eye(self.order), np.eye(self.order)
        for _ in range(samples - 1):
            power = power @ self.A
            total = total + power
        return replace(
            self,
            A=power @ self.A,
            B=total @ self.B,
            K=power @ self.K,
            drift=total @ self.drift,
            period=samples * self.period,
        )

    def filtered(self, load: np.ndarray, sensor: np.ndarray, samples: int = 1) -> "Predictor":
        """The Kalman predictor that reads y once in `samples`, under further white noise.

        `load` and `sensor` are its standard deviations on the inputs and on the outputs.
        """
        slow, pushed = self.held(samples), self.B * load
        added = self.K @ self.noise @ self.K.T + pushed @ pushed.T
        process = added
        for _ in range(samples - 1):
            process = self.A @ process @ self.A.T + added
        cross, measured = slow.K @ self.noise, self.noise + np.diag(sensor**2)
        # The solver loses digits unless the noise is near 1.
        size = np.sqrt(measured.diagonal())
        C, unit = self.C / size[:, None], max(process.diagonal().max(), 1e-300) ** 0.5
        units = np.r_[np.full(self.order, unit), size]
        covariance = np.block([[process, cross], [cross.T, measured]]) / np.outer(units, units)
        P = unit**2 * solve_riccati(slow.A.T, unit * C.T, covariance, sampled=True)[0]
        noise = symmetric(self.C @ P @ self.C.T + measured)
        K = np.linalg.solve(noise, (slow.A @ P @ self.C.T + cross).T).T
        return replace(slow, K=K, noise=noise)


def held_step(A: np.ndarray, B: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """F and G of x+ = F x + G u, for dx/dt = A x + B u with the input held for the period."""
    step = expm(period * np.pad(np.c_[A, B], ((0, B.shape[1]), (0, 0))))[: len(A)]
    return step[:, : len(A)], step[:, len(A) :]
