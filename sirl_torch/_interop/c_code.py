"""The C statements that compute a controller."""

import math
from functools import singledispatchmethod

import torch
from torch import Tensor, nn

from sirl_torch._base.errors import InputError
from sirl_torch._control.controller import Controller
from sirl_torch._control.running import MemoryController
from sirl_torch._control.safety_filter import FLOOR, LEVEL, SafetyFilter
from sirl_torch._networks.bases import Formulas, Polynomial
from sirl_torch._networks.chart import Charted
from sirl_torch._networks.combinators import Composed, Concatenated, Projected
from sirl_torch._networks.deep import MLPActor
from sirl_torch._networks.generic_bases import MLPFeatures, Periodic
from sirl_torch._networks.linear import Actor

Values = list[str]  # one C expression for each entry of a vector


def literal(value: float) -> str:
    if not math.isfinite(value):
        return {"inf": "INFINITY", "-inf": "(-INFINITY)"}.get(repr(value), "NAN")
    return f"({value!r})" if value < 0 else repr(abs(value))


class Body:
    """Emits the statements that compute each module, and returns its outputs' expressions."""

    def __init__(self) -> None:
        self.lines: list[str] = []

    def array(self, values: Values) -> Values:
        name = f"v{len(self.lines)}"
        self.lines.append(f"const double {name}[{len(values)}] = {{{', '.join(values)}}};")
        return [f"{name}[{i}]" for i in range(len(values))]

    def product(
        self, x: Values, matrix: Tensor, bias: Tensor | None = None, after: str = ""
    ) -> Values:
        """after(x @ matrix + bias), as a loop over a constant table."""
        (rows, columns), source = matrix.shape, self.array(x)[0].removesuffix("[0]")
        out = f"v{len(self.lines)}"
        table = ",\n        ".join(
            "{" + ", ".join(map(literal, row)) + "}" for row in matrix.T.tolist()
        )
        start = "0" if bias is None else ", ".join(map(literal, bias.tolist()))
        self.lines += [
            f"static const double {out}_weights[{columns}][{rows}] = {{\n        {table}}};",
            f"double {out}[{columns}] = {{{start}}};",
            f"for (int i = 0; i < {columns}; ++i) {{",
            f"    for (int j = 0; j < {rows}; ++j) {out}[i] += {out}_weights[i][j] * {source}[j];",
            *([f"    {out}[i] = {after}({out}[i]);"] if after else []),
            "}",
        ]
        return [f"{out}[{i}]" for i in range(columns)]

    @singledispatchmethod
    def emit(self, module: nn.Module, x: Values) -> Values:
        raise InputError(
            "format",
            f"a C header cannot hold {type(module).__name__}; it takes polynomial, formula and MLP "
            "actors, so export this one as ONNX",
        )

    @emit.register
    def _(self, module: Controller, x: Values) -> Values:
        x = self._deviation(module, x)
        mu = self.emit(module.network, x)
        return self._applied(module, self._shielded(module.shield, x, mu) if module.shield else mu)

    def _shielded(self, shield: SafetyFilter, x: Values, u: Values) -> Values:
        """As in `Shield.forward`."""
        faces, limits, floor = len(shield.faces), shield.limits, FLOOR * float(shield.rate)
        slopes = -torch.cat([shield.rate * shield.faces + shield.drift, shield.effect], 1).T
        level = (LEVEL * shield.rate).expand(faces)
        backup = self.array(self._clipped(self.product(x, -shield.gain.T), limits))
        excess = self.array([f"fmax(-{v}, 0.0)" for v in self.product(x + backup, slopes, level)])
        slope = self.product(excess, shield.effect)
        size, steep = self.array([" + ".join(f"{v} * {v}" for v in own) for own in (excess, slope)])
        step = f"{size} / fmax({steep} + {float(shield.damping)!r} * {size}, {floor**2!r})"
        moved = self.array([f"{b} - {s} * {step}" for b, s in zip(backup, slope, strict=True)])
        backup, u = self.array(self._clipped(moved, limits)), self._clipped(self.array(u), limits)
        push = self.array([f"{a} - {b}" for a, b in zip(u, backup, strict=True)])
        sides = self.product(x + backup, slopes, level), self.product(push, shield.effect.T)
        room, asked = (values[0].removesuffix("[0]") for values in sides)
        self.lines += [
            "double share = 1.0;",
            f"for (int i = 0; i < {faces}; ++i) {{",
            f"    const double left = fmax({room}[i], {floor!r});",
            f"    if (left < share * {asked}[i]) share = left / {asked}[i];",
            "}",
        ]
        return [f"({b} + share * {p})" for b, p in zip(backup, push, strict=True)]

    def step(
        self, module: MemoryController, y: Values, reference: Values, memory: Values
    ) -> Values:
        """The inputs, followed by the next memory."""
        signals = memory + self._deviation(module, y) + self._deviation(module, reference)
        mu = self.emit(module.network, self.product(signals, module.view.T))
        ahead = self.product(signals, module.feedforward.T)
        u = self.array(
            self._applied(module, [f"{a} + {b}" for a, b in zip(ahead, mu, strict=True)])
        )
        change = [f"{v} - {literal(t)}" for v, t in zip(u, module.trim.tolist(), strict=True)]
        return u + self.product(signals + change, module.update.T)

    def _deviation(self, module: Controller, x: Values) -> Values:
        point = module.set_point.tolist()
        return self.array([f"{v} - {literal(s)}" for v, s in zip(x, point, strict=True)])

    def _applied(self, module: Controller, mu: Values) -> Values:
        u = self.array(
            [f"{literal(t)} + {v}" for t, v in zip(module.trim.tolist(), mu, strict=True)]
        )
        return u if module.limits is None else self._clipped(u, module.limits)

    def _clipped(self, u: Values, limits: Tensor) -> Values:
        for i, (low, high) in enumerate(limits.tolist()):
            # Comparisons, unlike fmin and fmax, let a NaN through instead of hiding it at a limit.
            value = u[i]
            for bound, sign in ((low, "<"), (high, ">")):
                if abs(bound) != float("inf"):
                    u[i] = f"({value} {sign} {literal(bound)} ? {literal(bound)} : {u[i]})"
        return u

    @emit.register
    def _(self, module: Actor, x: Values) -> Values:
        return self.product(self.emit(module.basis, x), module.weights)

    @emit.register
    def _(self, module: MLPActor, x: Values) -> Values:
        return self.product(self.emit(module.basis, x), module.weights * module.scale)

    @emit.register
    def _(self, module: Charted, x: Values) -> Values:
        chart, angles = module.chart, []
        for (i, j), centre in zip(chart.pairs, chart.centres.tolist(), strict=True):
            a, b = map(literal, centre)
            angles.append(f"atan2({a} * {x[j]} - {b} * {x[i]}, 1 + {a} * {x[i]} + {b} * {x[j]})")
        return self.emit(module.network, self.array([x[i] for i in chart.plain] + angles))

    @emit.register
    def _(self, module: Projected, x: Values) -> Values:
        return self.product(self.emit(module.basis, x), module.matrix)

    @emit.register
    def _(self, module: Concatenated, x: Values) -> Values:
        return [value for basis in module.bases for value in self.emit(basis, x)]

    @emit.register
    def _(self, module: Composed, x: Values) -> Values:
        return self.emit(module.outer, self.array(self.emit(module.inner, x)))

    @emit.register
    def _(self, module: Polynomial, x: Values) -> Values:
        return [
            " * ".join(x[i] for i, p in enumerate(row) for _ in range(p))
            for row in module.exponents
        ]

    @emit.register
    def _(self, module: Periodic, x: Values) -> Values:
        scales = module.scale.tolist()
        plain = [
            f"sin({v})" if i in module.angles else f"{v} / {scales[i]!r}" for i, v in enumerate(x)
        ]
        return plain + [f"1.0 - cos({x[i]})" for i in module.angles]

    @emit.register
    def _(self, module: MLPFeatures, x: Values) -> Values:
        z = layer = self.array(self.emit(module.coordinates, x))
        for weights, bias in zip(module.matrices, module.biases, strict=True):
            layer = self.product(layer, weights, bias, "tanh")
        origin = module.raw(module.matrices[0].new_zeros(len(z)))[len(z) :].tolist()
        return z + [f"{v} - {literal(o)}" for v, o in zip(layer, origin, strict=True)]

    @emit.register
    def _(self, module: Formulas, x: Values) -> Values:
        registers = list(x)

        def text(operand: float) -> str:
            return registers[operand] if isinstance(operand, int) else literal(operand)

        for name, operands in module.program.instructions:
            arguments = [text(operand) for operand in operands]
            function = {"**": "pow", "neg": "-", "abs": "fabs"}.get(name, name)
            infix = name in ("+", "-", "*", "/")
            code = f" {name} ".join(arguments) if infix else f"{function}({', '.join(arguments)})"
            v = arguments[0]
            piecewise = {
                "sign": f"(double)(({v} > 0) - ({v} < 0))",
                "sat": f"({v} > 1 ? 1.0 : {v} < -1 ? -1.0 : {v})",
            }
            code = piecewise.get(name, code)
            registers += self.array([code])
        return [text(output) for output in module.program.outputs]
