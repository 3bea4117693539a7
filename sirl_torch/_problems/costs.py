"""Costs: the rate S(x) + u'Ru."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.checks import as_tensor, shaped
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
    """The cost rate S(x) + u'Ru, for any S: (..., n) to (...) with S >= 0 and S(0) = 0."""

    R: Tensor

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

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.state_cost(x) + self.input_cost(u)


class QuadraticCost(Cost):
    """The cost rate x'Qx + u'Ru. A flat list stands for a diagonal matrix."""

    Q: Tensor

    def __init__(self, Q: Any, R: Any) -> None:
        super().__init__(None, R)
        self.register_buffer("Q", _weight_matrix("Q", Q, definite=False))

    def state_cost(self, x: Tensor) -> Tensor:
        return torch.linalg.vecdot(x @ self.Q, x)


def quadratic_cost(n_states: int, n_inputs: int, Q: Any = None, R: Any = None) -> QuadraticCost:
    """Q and R default to the identity, and a single number is a multiple of it."""

    def full(key: str, value: Any, size: int) -> Tensor:
        weight = as_tensor(key, 1.0 if value is None else value)
        return weight.expand(size) if weight.ndim == 0 else weight

    return QuadraticCost(full("Q", Q, n_states), full("R", R, n_inputs))
