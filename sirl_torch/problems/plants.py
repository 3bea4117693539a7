"""Plants that are given as text, and a plant in deviations from its set point."""

import re
from collections.abc import Sequence

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError
from sirl_torch._base.formula import Program
from sirl_torch.core.plant import Plant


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
