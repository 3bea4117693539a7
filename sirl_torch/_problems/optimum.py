"""Known optima. They serve to report errors, and no learner or verdict reads them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Optimum:
    """The optimal value, (..., n) to (...), and policy, (..., n) to (..., m).

    With several players the value is their sum; disturbances follow the inputs.

    Args:
        value: In deviations from the set point.
        policy: Likewise.

    Examples:
        >>> optimum = sirl.Optimum(lambda x: x.square().sum(-1), lambda x: -x)
    """

    value: Callable[[Tensor], Tensor]
    policy: Callable[[Tensor], Tensor]


def solve_riccati(
    A: Tensor, B: Tensor, Q: Tensor, R: Tensor, N: Tensor, discount: float
) -> tuple[Tensor, Tensor] | None:
    """(P, K) of the stabilising solution, or None if there is none. R may be indefinite."""
    from scipy.linalg import solve_continuous_are

    a, b, q, r, s = (value.detach().double().cpu().numpy() for value in (A, B, Q, R, N))
    a = a - discount / 2 * np.eye(len(a))
    try:
        P = solve_continuous_are(a, b, q, r, s=s if s.any() else None)
    except ValueError:  # LinAlgError is one
        return None
    K = np.linalg.solve(r, b.T @ P + s.T)
    if not np.isfinite(K).all() or np.linalg.eigvals(a - b @ K).real.max() >= 0:
        return None
    if r.diagonal().min() < 0:  # in a game, SciPy may return a matrix that solves nothing
        terms = [a.T @ P, P @ a, q, -K.T @ r @ K]
        levels, size = np.linalg.eigvalsh(P), sum(np.abs(term).max() for term in terms)
        if np.abs(sum(terms)).max() > 1e-7 * size or levels[0] < -1e-7 * abs(levels[-1]):
            return None
    return torch.from_numpy(P).to(A), torch.from_numpy(K).to(A)


def quadratic_optimum(P: Tensor, K: Tensor) -> Optimum:
    return Optimum(lambda x: (x @ P.to(x) * x).sum(-1), lambda x: -x @ K.T.to(x))
