"""The algebraic Riccati equation, in continuous and in discrete time."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.linalg import LinAlgError
from torch import Tensor

from sirl_torch._base.algebra import as_array

_GAME_TOLERANCE = 1e-7  # relative: how closely a game's equation must hold


def symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


def growth_rate(A: np.ndarray, period: float | None = None) -> float:
    """The real part of the rightmost pole, in 1/s. With a period, A maps sample to sample."""
    if not np.isfinite(A).all():
        return np.inf
    poles = np.linalg.eigvals(A)
    if period is None:
        return float(poles.real.max())
    return float(np.log(max(np.abs(poles).max(), 1e-300)) / period)


def solve_riccati(
    A: np.ndarray, B: np.ndarray, cost: np.ndarray, *, sampled: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """P and K of the stabilising solution, for the cost [x, u]' cost [x, u].

    The cost is a rate, or that of one period if the plant is `sampled`. In a game it is negative
    in the disturbances. Where there is no solution, this raises a `ValueError`.
    """
    from scipy.linalg import solve_continuous_are, solve_discrete_are

    n, cost = len(A), symmetric(cost)
    Q, R, N = cost[:n, :n], cost[n:, n:], cost[:n, n:]
    if sampled:
        unit = np.abs(R.diagonal()).sum()  # the solver loses digits unless R is near 1
        P = unit * solve_discrete_are(A, B, Q / unit, R / unit, s=N / unit)
        R, N, change = R + B.T @ P @ B, N + A.T @ P @ B, [A.T @ P @ A, -P]
    else:
        P = solve_continuous_are(A, B, Q, R, s=N if N.any() else None)
        N, change = N + P @ B, [A.T @ P, P @ A]
    K = np.linalg.solve(R, N.T)
    if growth_rate(A - B @ K, 1.0 if sampled else None) >= 0:
        raise LinAlgError("no solution stabilises the plant")
    if (disturbances := cost.diagonal()[n:] < 0).any():
        # In a game, SciPy may return a matrix that solves nothing, or that is no saddle point.
        terms, levels = [*change, Q, -N @ K], np.linalg.eigvalsh(P)
        missed = np.abs(sum(terms)).max() / sum(np.abs(term).max() for term in terms)
        concave = np.linalg.eigvalsh(R[disturbances][:, disturbances])[-1] < 0
        if max(missed, -levels[0] / abs(levels[-1])) > _GAME_TOLERANCE or not concave:
            raise LinAlgError("the game has no value")
    return P, K


def lyapunov(A: np.ndarray, source: np.ndarray, *, sampled: bool = True) -> np.ndarray:
    """X = A X A' + source, or else 0 = A X + X A' + source, whatever the states' units."""
    from scipy.linalg import matrix_balance, solve_continuous_lyapunov, solve_discrete_lyapunov

    balanced, (size, _) = matrix_balance(A, permute=False, separate=True)
    units = np.outer(size, size)
    if sampled:
        return units * solve_discrete_lyapunov(balanced, source / units, method="bilinear")
    return units * solve_continuous_lyapunov(balanced, -source / units)


@dataclass(frozen=True)
class LQWeights:
    """The cost rate x'Qx + 2x'Nu + u'Ru, and its discount."""

    Q: np.ndarray
    R: np.ndarray
    N: np.ndarray
    discount: float
    controls: int  # any further inputs are disturbances

    @property
    def rate(self) -> np.ndarray:
        """Of [x, u]."""
        return np.block([[self.Q, self.N], [self.N.T, self.R]])

    def without_disturbances(self) -> "LQWeights":
        """They stay as inputs, but are too dear for any design to use."""
        R = self.R.copy()
        R[self.controls :] = 1e9 * np.abs(R[self.controls :])
        return replace(self, R=R)

    def lqr(self, A: Tensor, B: Tensor) -> tuple[Tensor, Tensor] | None:
        """P and K for dx/dt = A x + B u, or None if there is no stabilising solution."""
        discounted = as_array(A) - self.discount / 2 * np.eye(len(A))
        try:
            P, K = solve_riccati(discounted, as_array(B), self.rate)
        except ValueError:
            return None
        return torch.from_numpy(P).to(A), torch.from_numpy(K).to(A)
