"""Costs that are quadratic in the input."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from sirl_torch._base.checks import as_tensor, matrix, shaped
from sirl_torch._base.errors import InputError


def _weight_matrix(key: str, value: Any, *, definite: bool) -> Tensor:
    """A symmetric matrix, given in full or as its diagonal."""
    weight = as_tensor(key, value)
    if weight.ndim < 2:
        weight = torch.diag(weight.reshape(-1))
    shaped(key, weight, len(weight), len(weight))
    if weight.is_meta:
        return weight
    # Judged at unit diagonal, since the units of the variables may differ by orders of magnitude.
    size = weight.detach().diagonal().abs().sqrt()
    size = torch.where(size > 0, size, 1.0)
    unit, rounding = weight.detach() / size.outer(size), 100 * torch.finfo(weight.dtype).eps
    if (unit - unit.T).abs().max() > rounding**0.5:
        raise InputError(key, f"is not symmetric; use ({key} + {key}') / 2")
    lowest = float(torch.linalg.eigvalsh(unit)[0])
    if lowest <= (rounding if definite else -(rounding**0.5)):
        wanted = "positive definite" if definite else "positive semidefinite"
        raise InputError(key, f"is not {wanted}; raise its diagonal entries until it is")
    return (weight + weight.T) / 2


class Cost(nn.Module):
    """The cost rate S(x) + u'Ru, for any S: (..., n) to (...) with S >= 0 and S(0) = 0.

    A subclass may write `state_cost`, or a `forward` that is any function of x and u.

    Args:
        S: The state cost.
        R: (m, m) and positive definite, or its diagonal.

    Examples:
        >>> cost = sirl.Cost(lambda x: x.pow(4).sum(-1), R=[1])
    """

    R: Tensor
    quadratic = True  # whether the rate is `rest` + u' `curvature` u

    def __init__(self, S: Callable[[Tensor], Tensor] | None, R: Any) -> None:
        super().__init__()
        self.S = S
        self.register_buffer("R", _weight_matrix("R", R, definite=True))

    def state_cost(self, x: Tensor) -> Tensor:
        if self.S is None:
            raise InputError("S", "is missing; give a function of the state")
        return self.S(x)

    def input_cost(self, u: Tensor) -> Tensor:
        return torch.linalg.vecdot(u @ self.R, u)

    @property
    def curvature(self) -> Tensor:
        """R, but negative for an input that works against the cost."""
        return self.R

    def rest(self, x: Tensor, u: Tensor) -> Tensor:
        """The part of the rate that is affine in u."""
        return self.state_cost(x)

    def size(self, x: Tensor, u: Tensor) -> Tensor:
        """A scale for the rate, which no cross term or disturbance cancels."""
        return self.state_cost(x) + self.input_cost(u)

    def slope(self, x: Tensor) -> Tensor:
        """The derivative of `rest` in u, (..., m)."""
        zero = x.new_zeros(*x.shape[:-1], len(self.R))
        units = torch.eye(len(self.R), dtype=x.dtype, device=x.device)
        return torch.stack([self.rest(x, zero + u) - self.rest(x, zero - u) for u in units], -1) / 2

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.rest(x, u) + torch.linalg.vecdot(u @ self.curvature, u)


class QuadraticCost(Cost):
    """The cost rate x'Qx + 2x'Nu + u'Ru. A flat list stands for a diagonal Q or R.

    Args:
        Q: (n, n) and positive semidefinite.
        R: (m, m) and positive definite.
        N: (n, m), the cross term.

    Examples:
        >>> cost = sirl.QuadraticCost(Q=[1, 1], R=[1], N=[[0.2], [0]])
        >>> cost = sirl.QuadraticCost.on_outputs(C=[[1, 0]], R=[1])
    """

    Q: Tensor
    N: Tensor | None

    def __init__(self, Q: Any, R: Any, N: Any = None) -> None:
        super().__init__(None, R)
        self.register_buffer("Q", _weight_matrix("Q", Q, definite=False))
        self.register_buffer("N", None if N is None else self._cross(N))

    @classmethod
    def on_outputs(cls, C: Any, Q: Any = None, R: Any = None, feedthrough: Any = None) -> Self:
        """y'Qy + u'Ru, for y = C x + feedthrough u. R may be singular where the outputs hold u."""
        C = matrix("C", C)
        Q = shaped(
            "Q",
            _weight_matrix("Q", weight_or_identity("Q", Q, len(C)), definite=False),
            len(C),
            len(C),
        )
        if feedthrough is None:
            return cls(C.T @ Q @ C, 1.0 if R is None else R)
        through = matrix("feedthrough", feedthrough, len(C))
        m = through.shape[1]
        R = shaped("R", _weight_matrix("R", weight_or_identity("R", R, m), definite=False), m, m)
        return cls(C.T @ Q @ C, R + through.T @ Q @ through, C.T @ Q @ through)

    def state_cost(self, x: Tensor) -> Tensor:
        return torch.linalg.vecdot(x @ self.Q, x)

    def rest(self, x: Tensor, u: Tensor) -> Tensor:
        if self.N is None:
            return self.state_cost(x)
        return self.state_cost(x) + 2 * torch.linalg.vecdot(x @ self.N, u)

    def _cross(self, value: Any) -> Tensor:
        N = as_tensor("N", value).to(self.Q)
        N = shaped("N", N[:, None] if N.ndim == 1 else N, len(self.Q), len(self.R))
        whole = torch.cat([torch.cat([self.Q, N], 1), torch.cat([N.T, self.R.to(N)], 1)])
        try:
            _weight_matrix("N", whole, definite=False)
        except InputError:
            raise InputError(
                "N", "makes the cost negative in places; shrink it, or raise Q or R"
            ) from None
        return N


def weight_or_identity(key: str, value: Any, size: int) -> Tensor:
    """A weight defaults to the identity, and a single number is a multiple of it."""
    weight = as_tensor(key, 1.0 if value is None else value)
    return weight.expand(size) if weight.ndim == 0 else weight
