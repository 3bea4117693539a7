"""Plants that are given as text, and a plant in deviations from its set point."""

import re
from collections.abc import Sequence

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError
from sirl_torch._base.formula import Program
from sirl_torch.core.plant import Plant

# This matches u1 to u9999 in a formula, and captures the number.
_INPUT_NAME = re.compile(r"\bu([1-9]\d{0,3})\b")


class FormulaPlant(Plant):
    """A plant dx/dt = f(x) + g(x) u, with f and g as text in x1..xn.

    Args:
        f: n formulas.
        g: n rows of m formulas.

    Examples:
        >>> plant = sirl.FormulaPlant(["x2", "sin(x1)"], [["0"], ["1"]])
    """

    def __init__(self, f: Sequence[str], g: Sequence[Sequence[str]]) -> None:
        _check_rows(f, g)
        super().__init__(n_states=len(f), n_inputs=len(g[0]))
        gains = [formula for row in g for formula in row]
        self._drift = Program("f", f, self.n_states)
        self._gain = Program("g", gains, self.n_states)
        # One program for both computes the terms that f and g have in common only once.
        self._drift_and_gain = Program("f", [*f, *gains], self.n_states)

    def drift(self, x: Tensor) -> Tensor:
        return self._drift(x)

    def input_gain(self, x: Tensor) -> Tensor:
        return self._gain(x).unflatten(-1, (self.n_states, self.n_inputs))

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        # Each of these values is a tensor, or a plain number where its formula is a constant.
        values = self._drift_and_gain.values(x)
        drifts = values[: self.n_states]
        gains = iter(values[self.n_states :])
        inputs = u.unbind(-1)

        derivatives = []
        for derivative in drifts:
            for applied in inputs:
                gain = next(gains)
                is_zero = not isinstance(gain, Tensor) and gain == 0
                if not is_zero:
                    derivative = derivative + gain * applied
            if not isinstance(derivative, Tensor):
                derivative = x.new_full(x.shape[:-1], derivative)
            derivatives.append(derivative)
        return torch.stack(derivatives, -1).to(x.dtype)


def _check_rows(f: Sequence[str], g: Sequence[Sequence[str]]) -> None:
    """Raise `InputError` unless g has a row for each formula of f, and all are equally long."""
    are_lists = isinstance(f, list | tuple) and isinstance(g, list | tuple)
    is_one_for_each = are_lists and len(g) == len(f) and len(g) > 0
    if not is_one_for_each or not all(isinstance(row, list | tuple) for row in g):
        raise InputError("g", "give a list f of n formulas, and g as n rows of m formulas")
    if any(len(row) != len(g[0]) for row in g):
        raise InputError("g", "its rows differ in length; give one formula for each input")


class FormulaDynamics(Plant):
    """A plant with its whole dx/dt as text in x1..xn and u1..um.

    It need not be affine in the input.

    Args:
        dynamics: n formulas. The highest input that they name sets m.

    Examples:
        >>> plant = sirl.FormulaDynamics(["x2", "sin(x1) + tanh(u1)"])
    """

    def __init__(self, dynamics: Sequence[str]) -> None:
        input_numbers = [int(number) for number in _INPUT_NAME.findall(str(dynamics))]
        if not isinstance(dynamics, list | tuple) or not input_numbers:
            raise InputError("dynamics", "give a list of n formulas in x1..xn and u1..um")
        super().__init__(n_states=len(dynamics), n_inputs=max(input_numbers))
        self._program = Program("dynamics", dynamics, self.n_states, self.n_inputs)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        inputs = u.expand(*x.shape[:-1], -1)
        return self._program(torch.cat([x, inputs], -1))


class CentredPlant(Plant):
    """A plant in deviations from a `set_point`, (n,), and from its `trim` input, (m,)."""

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
