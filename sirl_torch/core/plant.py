"""The plant, equation (1): dx/dt = f(x) + g(x) u.

Learning only calls a plant to simulate it. It never reads f or g.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.checks import as_tensor, count, matrix, shaped


class Plant(nn.Module):
    """A plant, dx/dt = f(x) + g(x) u. Subclasses write `drift` and `input_gain`, or `forward`.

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
        """Whether this plant defines `part`, which is "drift" or "input_gain".

        The model-based methods that the paper compares with need them.
        """
        return getattr(type(self), part) is not getattr(Plant, part)


class LinearPlant(Plant):
    """A linear plant, dx/dt = A x + B u.

    Args:
        A: (n, n).
        B: (n, m).

    Examples:
        >>> plant = sirl.LinearPlant([[0, 1], [2, 0]], [[0], [1]])
    """

    A: Tensor
    B: Tensor

    def __init__(self, A: Any, B: Any) -> None:
        A = matrix("A", A)
        B = as_tensor("B", B)
        n_states = len(A)
        if B.ndim == 1:
            B = B[:, None]
        shaped("A", A, n_states, n_states)
        shaped("B", B, n_states, None)
        super().__init__(n_states, n_inputs=B.shape[1])
        self.register_buffer("A", A)
        self.register_buffer("B", B.to(A))

    def drift(self, x: Tensor) -> Tensor:
        return nn.functional.linear(x, self.A)

    def input_gain(self, x: Tensor) -> Tensor:
        return self.B.expand(*x.shape[:-1], -1, -1)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.drift(x) + nn.functional.linear(u, self.B)


class BlackBoxPlant(Plant):
    """A plant that is known only as a function `dynamics(x, u)`, which gives dx/dt.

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
        self.dynamics = dynamics
        self.numpy = numpy

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        if not self.numpy:
            return self.dynamics(x, u)
        # The function gets copies, since it may change its arguments in place.
        states = x.detach().reshape(-1, self.n_states).cpu().numpy().copy()
        inputs = u.detach().reshape(-1, self.n_inputs).cpu().numpy().copy()
        derivatives = []
        for state, applied in zip(states, inputs, strict=True):
            derivative = self.dynamics(state, applied)
            derivatives.append(torch.as_tensor(derivative, dtype=x.dtype).flatten())
        return torch.stack(derivatives).to(x).reshape(*x.shape[:-1], -1)
