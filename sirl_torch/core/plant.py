"""Plants: dx/dt = f(x) + g(x) u, or any function of x and u."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.checks import as_tensor, count, matrix, shaped
from sirl_torch._base.errors import InputError
from sirl_torch._base.formula import Program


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


class FormulaPlant(Plant):
    """f and g as text in x1..xn: `FormulaPlant(["x2", "sin(x1)"], [["0"], ["1"]])`.

    Args:
        f: n formulas.
        g: n rows of m formulas.

    Examples:
        >>> plant = sirl.FormulaPlant(["x2", "sin(x1)"], [["0"], ["1"]])
    """

    def __init__(self, f: Sequence[str], g: Sequence[Sequence[str]]) -> None:
        lists = isinstance(f, list | tuple) and isinstance(g, list | tuple) and len(g) > 0
        if not lists or len(g) != len(f) or not all(isinstance(row, list | tuple) for row in g):
            raise InputError("g", "give a list f of n formulas, and g as n rows of m formulas")
        if any(len(row) != len(g[0]) for row in g):
            raise InputError("g", "its rows differ in length; give one formula for each input")
        super().__init__(len(f), len(g[0]))
        gains = [entry for row in g for entry in row]
        self._drift, self._gain = Program("f", f, len(f)), Program("g", gains, len(f))
        self._both = Program("f", [*f, *gains], len(f))

    def drift(self, x: Tensor) -> Tensor:
        return self._drift(x)

    def input_gain(self, x: Tensor) -> Tensor:
        return self._gain(x).unflatten(-1, (self.n_states, self.n_inputs))

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        # One program shares the terms that f and g have in common, and skips the zeros of g.
        values, inputs = self._both.values(x), u.unbind(-1)
        gains = iter(values[self.n_states :])
        rows = []
        for row in values[: self.n_states]:
            for applied, gain in zip(inputs, gains, strict=False):
                if isinstance(gain, Tensor) or gain != 0:
                    row = row + gain * applied
            rows.append(row if isinstance(row, Tensor) else x.new_full(x.shape[:-1], row))
        return torch.stack(rows, -1).to(x.dtype)


class FormulaDynamics(Plant):
    """dx/dt as text in x1..xn and u1..um: `FormulaDynamics(["x2", "sin(x1) + tanh(u1)"])`.

    It need not be affine in the input.

    Args:
        dynamics: n formulas. The highest input that they name sets m.

    Examples:
        >>> plant = sirl.FormulaDynamics(["x2", "sin(x1) + tanh(u1)"])
    """

    def __init__(self, dynamics: Sequence[str]) -> None:
        numbers = re.findall(r"\bu([1-9]\d{0,3})\b", str(dynamics))
        if not isinstance(dynamics, list | tuple) or not numbers:
            raise InputError("dynamics", "give a list of n formulas in x1..xn and u1..um")
        super().__init__(len(dynamics), max(map(int, numbers)))
        self._program = Program("dynamics", dynamics, self.n_states, self.n_inputs)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self._program(torch.cat([x, u.expand(*x.shape[:-1], -1)], -1))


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


class CentredPlant(Plant):
    """A plant in deviations from a set point and its trim input."""

    set_point: Tensor
    trim: Tensor

    def __init__(self, plant: Plant, set_point: Tensor, trim: Tensor) -> None:
        super().__init__(plant.n_states, plant.n_inputs)
        self.plant = plant
        self.register_buffer("set_point", set_point)
        self.register_buffer("trim", trim)

    def drift(self, x: Tensor) -> Tensor:
        return self(x, x.new_zeros(*x.shape[:-1], self.n_inputs))

    def input_gain(self, x: Tensor) -> Tensor:
        return self.plant.input_gain(x + self.set_point)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.plant(x + self.set_point, u + self.trim)

    def reveals(self, part: str) -> bool:
        return self.plant.reveals(part)
