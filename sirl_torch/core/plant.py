"""Plants: dx/dt = f(x) + g(x) u, or any function of x and u."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.checks import as_tensor, count, matrix, shaped


class Plant(nn.Module):
    """dx/dt = f(x) + g(x) u. Subclass it and write `drift` and `input_gain`, or `forward` alone.

    Args:
        n_states: n.
        n_inputs: m.

    Examples:
        >>> class Cubic(sirl.Plant):
        ...     def forward(self, x, u):
        ...         return x**3 + u
        >>> plant = Cubic(n_states=1, n_inputs=1)
    """

    def __init__(self, n_states: int, n_inputs: int) -> None:
        super().__init__()
        self.n_states = count("n_states", n_states)
        self.n_inputs = count("n_inputs", n_inputs)

    def drift(self, x: Tensor) -> Tensor:
        """f: (..., n) to (..., n)."""
        raise NotImplementedError("this plant does not define drift(x)")

    def input_gain(self, x: Tensor) -> Tensor:
        """g: (..., n) to (..., n, m)."""
        raise NotImplementedError("this plant does not define input_gain(x)")

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        """dx/dt: (..., n) and (..., m) to (..., n)."""
        return self.drift(x) + (self.input_gain(x) * u.unsqueeze(-2)).sum(-1)

    def reveals(self, part: str) -> bool:
        """Whether `drift` or `input_gain` is written out, as model-based methods need."""
        return getattr(type(self), part) is not getattr(Plant, part)


class LinearPlant(Plant):
    """dx/dt = A x + B u.

    Args:
        A: (n, n).
        B: (n, m).

    Examples:
        >>> plant = sirl.LinearPlant([[0, 1], [2, 0]], [[0], [1]])
    """

    A: Tensor
    B: Tensor

    def __init__(self, A: Any, B: Any) -> None:
        A, B = matrix("A", A), as_tensor("B", B)
        shaped("A", A, len(A), len(A))
        B = shaped("B", B[:, None] if B.ndim == 1 else B, len(A), None)
        super().__init__(*B.shape)
        self.register_buffer("A", A)
        self.register_buffer("B", B.to(A))

    def drift(self, x: Tensor) -> Tensor:
        return nn.functional.linear(x, self.A)

    def input_gain(self, x: Tensor) -> Tensor:
        return self.B.expand(*x.shape[:-1], -1, -1)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.drift(x) + nn.functional.linear(u, self.B)


class BlackBoxPlant(Plant):
    """A plant known only as `dynamics(x, u) -> dx/dt`.

    By default `dynamics` takes and returns batched tensors. With `numpy=True` it is called on one
    NumPy state and input at a time.

    Args:
        dynamics: From (..., n) and (..., m) to (..., n).
        n_states: n.
        n_inputs: m.
        numpy: Whether it takes (n,) and (m,) arrays instead.

    Examples:
        >>> plant = sirl.BlackBoxPlant(lambda x, u: u - x**3, 1, 1)
    """

    def __init__(
        self, dynamics: Callable[..., Any], n_states: int, n_inputs: int, *, numpy: bool = False
    ) -> None:
        super().__init__(n_states, n_inputs)
        self.dynamics, self.numpy = dynamics, numpy

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        if not self.numpy:
            return self.dynamics(x, u)
        states = x.detach().reshape(-1, self.n_states).cpu().numpy().copy()
        inputs = u.detach().reshape(-1, self.n_inputs).cpu().numpy().copy()
        rows = [
            torch.as_tensor(self.dynamics(state, applied), dtype=x.dtype).flatten()
            for state, applied in zip(states, inputs, strict=True)
        ]
        return torch.stack(rows).to(x).reshape(*x.shape[:-1], -1)
