"""Known optima. They serve to report errors, and no learner or verdict reads them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Optimum:
    """The optimal value, (..., n) to (...), and policy, (..., n) to (..., m)."""

    value: Callable[[Tensor], Tensor]
    policy: Callable[[Tensor], Tensor]


def solve_riccati(A: Tensor, B: Tensor, Q: Tensor, R: Tensor) -> tuple[Tensor, Tensor] | None:
    """(P, K) of the stabilising solution, or None if there is none."""
    from scipy.linalg import solve_continuous_are

    a, b, q, r = (value.detach().double().cpu().numpy() for value in (A, B, Q, R))
    try:
        P = solve_continuous_are(a, b, q, r)
    except ValueError:  # LinAlgError is one
        return None
    K = np.linalg.solve(r, b.T @ P)
    if not np.isfinite(K).all() or np.linalg.eigvals(a - b @ K).real.max() >= 0:
        return None
    return torch.from_numpy(P).to(A), torch.from_numpy(K).to(A)


def riccati_optimum(A: Tensor, B: Tensor, Q: Tensor, R: Tensor, discount: float) -> Optimum | None:
    solution = solve_riccati(A - discount / 2 * torch.eye(len(A)).to(A), B, Q, R)
    if solution is None:
        return None
    P, K = solution
    return Optimum(lambda x: (x @ P.to(x) * x).sum(-1), lambda x: -x @ K.T.to(x))
