"""Quadratic costs, and the Riccati and Lyapunov equations in continuous and in discrete time.

SciPy is imported inside the functions, so that stating a problem does not wait for it to load.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.linalg import LinAlgError
from torch import Tensor

from sirl_torch._base.algebra import as_array

# A game's solution must meet its equation, and be positive semidefinite, to this relative error.
_GAME_TOLERANCE = 1e-7
# This factor on an input's weight makes every design leave that input at zero.
_PROHIBITIVE = 1e9
# This floor keeps a logarithm or a divisor finite.
TINY = 1e-300


@dataclass(frozen=True)
class LQWeights:
    """The cost rate x'Qx + 2x'Nu + u'Ru, which is discounted by exp(-discount t)."""

    Q: np.ndarray  # (n, n)
    R: np.ndarray  # (m, m)
    N: np.ndarray  # (n, m)
    discount: float  # in 1/s
    controls: int  # how many inputs the controller sets; any further ones are disturbances

    @property
    def rate(self) -> np.ndarray:
        """The matrix [[Q, N], [N', R]] of the cost rate, as a quadratic form in [x, u]."""
        return np.block([[self.Q, self.N], [self.N.T, self.R]])

    def without_disturbances(self) -> "LQWeights":
        """The weights with the disturbances kept as inputs, but too costly for a design to use."""
        R = self.R.copy()
        R[self.controls :] = _PROHIBITIVE * np.abs(R[self.controls :])
        return replace(self, R=R)

    def lqr(self, A: Tensor, B: Tensor) -> tuple[Tensor, Tensor] | None:
        """P and K for dx/dt = A x + B u, or None if there is no stabilising solution.

        A discounted problem is the undiscounted one with A - (discount / 2) I in place of A.
        """
        discounted_A = as_array(A) - self.discount / 2 * np.eye(len(A))
        try:
            P, K = solve_riccati(discounted_A, as_array(B), self.rate)
        except ValueError:
            return None
        return torch.from_numpy(P).to(A), torch.from_numpy(K).to(A)


class RiccatiSolution(NamedTuple):
    """The value x'Px and the optimal feedback u = -K x."""

    P: np.ndarray  # (n, n)
    K: np.ndarray  # (m, n)


def solve_riccati(
    A: np.ndarray, B: np.ndarray, cost: np.ndarray, *, sampled: bool = False
) -> RiccatiSolution:
    """The stabilising solution of the algebraic Riccati equation, for cost = [[Q, N], [N', R]].

    For dx/dt = A x + B u, the cost is a rate, and

        0 = A'P + P A + Q - (N + P B) K,        K = inv(R) (N + P B)'.

    For the `sampled` plant x+ = A x + B u, the cost is that of one period, and

        0 = A'P A - P + Q - (N + A'P B) K,      K = inv(R + B'P B) (N + A'P B)'.

    In a zero-sum game, the disturbances are the inputs whose weight in R is negative.

    Raises:
        ValueError: If there is no solution. NumPy's `LinAlgError` is a `ValueError`.
    """
    from scipy.linalg import solve_continuous_are, solve_discrete_are

    n = len(A)
    cost = symmetric(cost)
    Q = cost[:n, :n]
    N = cost[:n, n:]
    R = cost[n:, n:]

    # The optimal u minimises the Hamiltonian, whose terms in u are u' curvature u + 2 x' cross u.
    if sampled:
        # SciPy's solver loses digits unless R is near 1.
        unit = np.abs(R.diagonal()).sum()
        P = unit * solve_discrete_are(A, B, Q / unit, R / unit, s=N / unit)
        curvature = R + B.T @ P @ B
        cross = N + A.T @ P @ B
    else:
        P = solve_continuous_are(A, B, Q, R, s=N if N.any() else None)
        curvature = R
        cross = N + P @ B
    K = np.linalg.solve(curvature, cross.T)

    # Only the sign of the growth matters, so any period will do.
    period = 1.0 if sampled else None
    if growth_rate(A - B @ K, period) >= 0:
        raise LinAlgError("no solution stabilises the plant")

    is_disturbance = R.diagonal() < 0
    if is_disturbance.any():
        value_change = [A.T @ P @ A, -P] if sampled else [A.T @ P, P @ A]
        terms = [*value_change, Q, -cross @ K]
        _check_saddle_point(P, terms, curvature[np.ix_(is_disturbance, is_disturbance)])
    return RiccatiSolution(P, K)


def _check_saddle_point(
    P: np.ndarray, terms: list[np.ndarray], disturbance_curvature: np.ndarray
) -> None:
    """Raise unless P is the value of a game, whose Riccati equation is sum(terms) = 0.

    For a game, SciPy may return a matrix that solves nothing, or that is no saddle point.
    """
    residual = np.abs(sum(terms)).max() / sum(np.abs(term).max() for term in terms)
    eigenvalues = np.linalg.eigvalsh(P)
    negativity = -eigenvalues[0] / abs(eigenvalues[-1])
    is_concave = np.linalg.eigvalsh(disturbance_curvature)[-1] < 0
    if max(residual, negativity) > _GAME_TOLERANCE or not is_concave:
        raise LinAlgError("the game has no value")


def lyapunov(A: np.ndarray, source: np.ndarray, *, sampled: bool = True) -> np.ndarray:
    """The solution X of X = A X A' + source or, if not `sampled`, of 0 = A X + X A' + source.

    A is balanced first, so that the states' units may be far apart.
    """
    from scipy.linalg import matrix_balance, solve_continuous_lyapunov, solve_discrete_lyapunov

    balanced, (scale, _) = matrix_balance(A, permute=False, separate=True)
    units = np.outer(scale, scale)
    if sampled:
        return units * solve_discrete_lyapunov(balanced, source / units, method="bilinear")
    return units * solve_continuous_lyapunov(balanced, -source / units)


def growth_rate(A: np.ndarray, period: float | None = None) -> float:
    """The real part of the rightmost pole of dx/dt = A x, in 1/s.

    With a period, the system is x+ = A x, and a pole z counts as log(z) / period.
    """
    if not np.isfinite(A).all():
        return np.inf
    poles = np.linalg.eigvals(A)
    if period is None:
        return float(poles.real.max())
    spectral_radius = max(np.abs(poles).max(), TINY)
    return float(np.log(spectral_radius) / period)


def symmetric(matrix: np.ndarray) -> np.ndarray:
    """The symmetric part of a square matrix."""
    return (matrix + matrix.T) / 2
