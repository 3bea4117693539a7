"""The running cost of equation (2): r(x, u) = S(x) + u'Ru."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from sirl_torch._base.checks import as_tensor, matrix, shaped
from sirl_torch._base.errors import InputError


class Cost(nn.Module):
    """The running cost S(x) + u'Ru, for any S from (..., n) to (...) with S >= 0 and S(0) = 0.

    A subclass may write `state_cost`, or a `forward` that is any function of x and u.

    Args:
        S: The state cost.
        R: (m, m) and positive definite, or its diagonal.

    Examples:
        >>> cost = sirl.Cost(lambda x: x.pow(4).sum(-1), R=[1])
    """

    R: Tensor
    # This says whether the cost is `rest` + u' `curvature` u, as the paper's is.
    quadratic = True

    def __init__(self, S: Callable[[Tensor], Tensor] | None, R: Any) -> None:
        super().__init__()
        self.S = S
        self.register_buffer("R", weight_matrix("R", R, definite=True))

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        """r: (..., n) and (..., m) to (...)."""
        return self.rest(x, u) + torch.linalg.vecdot(u @ self.curvature, u)

    def state_cost(self, x: Tensor) -> Tensor:
        """S(x)."""
        if self.S is None:
            raise InputError("S", "is missing; give a function of the state")
        return self.S(x)

    def input_cost(self, u: Tensor) -> Tensor:
        """u'Ru."""
        return torch.linalg.vecdot(u @ self.R, u)

    @property
    def curvature(self) -> Tensor:
        """Half the Hessian of the cost in u. It is R, unless a subclass rewards some input."""
        return self.R

    def rest(self, x: Tensor, u: Tensor) -> Tensor:
        """The cost without its quadratic term in u: S(x), and any cross term."""
        return self.state_cost(x)

    def slope(self, x: Tensor) -> Tensor:
        """The gradient of `rest` in u, (..., m). It is zero without a cross term."""
        n_inputs = len(self.R)
        zero = x.new_zeros(*x.shape[:-1], n_inputs)
        # A central difference is exact, because `rest` is affine in u.
        differences = []
        for unit in torch.eye(n_inputs, dtype=x.dtype, device=x.device):
            differences.append(self.rest(x, zero + unit) - self.rest(x, zero - unit))
        return torch.stack(differences, -1) / 2

    def size(self, x: Tensor, u: Tensor) -> Tensor:
        """S(x) + u'Ru: a scale for the cost, which no negative term can cancel."""
        return self.state_cost(x) + self.input_cost(u)


class QuadraticCost(Cost):
    """The running cost x'Qx + 2x'Nu + u'Ru. A flat list stands for a diagonal Q or R.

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
        self.register_buffer("Q", weight_matrix("Q", Q, definite=False))
        self.register_buffer("N", None if N is None else self._checked_cross_term(N))

    @classmethod
    def on_outputs(cls, C: Any, Q: Any = None, R: Any = None, feedthrough: Any = None) -> Self:
        """The cost y'Qy + u'Ru, for y = C x + feedthrough u.

        Q and R default to the identity. Give R=0 for a cost on the outputs alone, which needs a
        `feedthrough` through which Q weighs every input.
        """
        C = matrix("C", C)
        n_outputs = len(C)
        Q = _semidefinite_weight("Q", Q, n_outputs)
        if feedthrough is None:
            return cls(C.T @ Q @ C, 1.0 if R is None else R)
        D = matrix("feedthrough", feedthrough, n_outputs)
        R = _semidefinite_weight("R", R, D.shape[1])
        return cls(C.T @ Q @ C, R + D.T @ Q @ D, C.T @ Q @ D)

    def state_cost(self, x: Tensor) -> Tensor:
        return torch.linalg.vecdot(x @ self.Q, x)

    def rest(self, x: Tensor, u: Tensor) -> Tensor:
        if self.N is None:
            return self.state_cost(x)
        return self.state_cost(x) + 2 * torch.linalg.vecdot(x @ self.N, u)

    def _checked_cross_term(self, value: Any) -> Tensor:
        """N, which must leave [[Q, N], [N', R]] positive semidefinite."""
        N = as_tensor("N", value).to(self.Q)
        if N.ndim == 1:
            N = N[:, None]
        shaped("N", N, len(self.Q), len(self.R))
        upper = torch.cat([self.Q, N], 1)
        lower = torch.cat([N.T, self.R.to(N)], 1)
        try:
            weight_matrix("N", torch.cat([upper, lower]), definite=False)
        except InputError:
            raise InputError(
                "N", "makes the cost negative in places; shrink it, or raise Q or R"
            ) from None
        return N


def weight_matrix(key: str, value: Any, *, definite: bool) -> Tensor:
    """A checked symmetric weight, from a matrix or its diagonal. Errors name `key`."""
    weight = as_tensor(key, value)
    if weight.ndim < 2:
        weight = torch.diag(weight.reshape(-1))
    shaped(key, weight, len(weight), len(weight))
    if weight.is_meta:
        # A tensor on torch's meta device has a shape, but no values to check.
        return weight

    # The tests run at unit diagonal, since the variables' units may be orders of magnitude apart.
    scale = weight.detach().diagonal().abs().sqrt()
    scale = torch.where(scale > 0, scale, 1.0)
    scaled = weight.detach() / scale.outer(scale)
    rounding = 100 * torch.finfo(weight.dtype).eps
    if (scaled - scaled.T).abs().max() > rounding**0.5:
        raise InputError(key, f"is not symmetric; use ({key} + {key}') / 2")

    least_eigenvalue = float(torch.linalg.eigvalsh(scaled)[0])
    advice = "raise its diagonal entries until it is"
    if definite and least_eigenvalue <= rounding:
        raise InputError(key, f"is not positive definite; {advice}")
    if least_eigenvalue <= -(rounding**0.5):
        raise InputError(key, f"is not positive semidefinite; {advice}")
    return (weight + weight.T) / 2


def weight_or_identity(key: str, value: Any, size: int) -> Tensor:
    """A weight as it was given. None is the identity, and a single number a multiple of that."""
    weight = as_tensor(key, 1.0 if value is None else value)
    return weight.expand(size) if weight.ndim == 0 else weight


def _semidefinite_weight(key: str, value: Any, size: int) -> Tensor:
    weight = weight_matrix(key, weight_or_identity(key, value, size), definite=False)
    return shaped(key, weight, size, size)
