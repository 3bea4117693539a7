"""A controller as one C99 header."""

import json
import math
import re
from functools import singledispatchmethod

import torch
from torch import Tensor, nn

from sirl_torch._base.errors import InputError
from sirl_torch._networks.bases import Formulas, Polynomial
from sirl_torch._networks.chart import Charted
from sirl_torch._networks.combinators import Composed, Concatenated, Projected
from sirl_torch._networks.controller import Controller
from sirl_torch._networks.deep import MLPActor
from sirl_torch._networks.generic_bases import MLPFeatures, Periodic
from sirl_torch._networks.linear import Actor
from sirl_torch._networks.memory import MemoryController
from sirl_torch._networks.shield import FLOOR, LEVEL, Shield
from sirl_torch._verbs.result import Result

Values = list[str]  # one C expression for each entry of a vector


_KEYWORDS = (
    "auto break case char const continue default do double else enum extern float for goto if "
    "inline int long register restrict return short signed sizeof static struct switch typedef "
    "union unsigned void volatile while main asm typeof bool true false nullptr alignas alignof "
    "constexpr class new delete this template float_t double_t math_errhandling signgam NAN "
    "INFINITY HUGE_VAL abs exit printf"
)
_MATH = (
    "a?(sin|cos|tan)h?|atan2|sincos|exp(2|10|m1)?|log(2|10|1p|b)?|ilogb|frexp|ldexp|modf|scalb(l?n)?"
    "|cbrt|fabs|hypot|pow|sqrt|erfc?|[lt]?gamma|ceil|floor|nearbyint|l{0,2}(rint|round)|trunc|fmod"
    "|remainder|remquo|drem|copysign|nan|nextafter|nexttoward|fdim|fmax|fmin|fma|[jy][01n]|finite"
    "|significand|fpclassify|signbit|is(finite|inf|nan|normal|unordered|(greater|less)\\w*)"
)


def is_taken(name: str) -> bool:
    """Whether C or math.h has this name already."""
    return name in _KEYWORDS.split() or bool(re.fullmatch(rf"({_MATH})[fl]?|(M|FP)_\w+", name))


def _literal(value: float) -> str:
    if not math.isfinite(value):
        return {"inf": "INFINITY", "-inf": "(-INFINITY)"}.get(repr(value), "NAN")
    return f"({value!r})" if value < 0 else repr(abs(value))


class _Body:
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
            "{" + ", ".join(map(_literal, row)) + "}" for row in matrix.T.tolist()
        )
        start = "0" if bias is None else ", ".join(map(_literal, bias.tolist()))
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

    def _shielded(self, shield: Shield, x: Values, u: Values) -> Values:
        backup = self.array(self._clipped(self.product(x, -shield.gain.T), shield.limits))
        u = self._clipped(self.array(u), shield.limits)
        push = self.array([f"{a} - {b}" for a, b in zip(u, backup, strict=True)])
        slopes = torch.cat([shield.rate * shield.faces + shield.drift, shield.effect], 1)
        free = self.product(x + backup, -slopes.T, (LEVEL * shield.rate).expand(len(slopes)))
        used = self.product(push, shield.effect.T)
        room, asked = (values[0].removesuffix("[0]") for values in (free, used))
        self.lines += [
            "double share = 1.0;",
            f"for (int i = 0; i < {len(slopes)}; ++i) {{",
            f"    const double left = fmax({room}[i], {FLOOR * float(shield.rate)!r});",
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
        change = [f"{v} - {_literal(t)}" for v, t in zip(u, module.trim.tolist(), strict=True)]
        return u + self.product(signals + change, module.update.T)

    def _deviation(self, module: Controller, x: Values) -> Values:
        point = module.set_point.tolist()
        return self.array([f"{v} - {_literal(s)}" for v, s in zip(x, point, strict=True)])

    def _applied(self, module: Controller, mu: Values) -> Values:
        u = self.array(
            [f"{_literal(t)} + {v}" for t, v in zip(module.trim.tolist(), mu, strict=True)]
        )
        return u if module.limits is None else self._clipped(u, module.limits)

    def _clipped(self, u: Values, limits: Tensor) -> Values:
        for i, (low, high) in enumerate(limits.tolist()):
            # Comparisons, unlike fmin and fmax, let a NaN through instead of hiding it at a limit.
            value = u[i]
            for bound, sign in ((low, "<"), (high, ">")):
                if abs(bound) != float("inf"):
                    u[i] = f"({value} {sign} {_literal(bound)} ? {_literal(bound)} : {u[i]})"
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
            a, b = map(_literal, centre)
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
        return z + [f"{v} - {_literal(o)}" for v, o in zip(layer, origin, strict=True)]

    @emit.register
    def _(self, module: Formulas, x: Values) -> Values:
        registers = list(x)

        def text(operand: float) -> str:
            return registers[operand] if isinstance(operand, int) else _literal(operand)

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


def _quoted(text: str) -> str:
    """Text that cannot end a C comment, start another, or form a trigraph."""
    return json.dumps(text).replace("*", "\\u002a").replace("?", "\\u003f")


def _function(signature: str, statements: list[str]) -> list[str]:
    return [f"static inline void {signature}", "{", *(f"    {s}" for s in statements), "}\n"]


def _static(actor: nn.Module, name: str, size: int) -> list[str]:
    body = _Body()
    outputs = body.emit(actor, [f"x[{i}]" for i in range(size)])
    statements = ["(void)x;", *body.lines, *(f"u[{i}] = {v};" for i, v in enumerate(outputs))]
    return _function(f"{name}(const double *x, double *u)", statements)


def _with_memory(actor: MemoryController, name: str) -> list[str]:
    body, size, point = _Body(), len(actor.update), list(map(_literal, actor.set_point.tolist()))
    memory = [f"state->memory[{i}]" for i in range(size)]
    wanted = [f"(reference ? reference[{i}] : {value})" for i, value in enumerate(point)]
    values = body.step(actor, [f"y[{i}]" for i in range(len(point))], wanted, memory)
    targets = [f"u[{i}]" for i in range(len(actor.trim))] + memory
    remark = "NULL stands for the set point" if actor.tracks else "it has no effect; pass NULL"
    return [
        f"typedef struct {{ double memory[{size}]; }} {name}_state;\n",
        *_function(
            f"{name}_reset({name}_state *state)",
            [f"for (int i = 0; i < {size}; ++i) state->memory[i] = 0.0;"],
        ),
        f"/* Call it once a period. As to the reference: {remark}. */",
        *_function(
            f"{name}_step({name}_state *state, const double *y, const double *reference, "
            "double *u)",
            [*body.lines, *(f"{t} = {v};" for t, v in zip(targets, values, strict=True))],
        ),
    ]


def c_header(actor: nn.Module, name: str, result: Result) -> str:
    macro, measured, inputs = name.upper(), result.state_names, result.input_names
    letter, kind = ("y", "OUTPUTS") if isinstance(actor, MemoryController) else ("x", "STATES")
    lines = [
        f"/* A controller learned by sirl-torch. Verdict: {_quoted(result.verdict)}.",
        *(f" * {letter}[{i}]: {_quoted(label)}" for i, label in enumerate(measured)),
        *(f" * u[{i}]: {_quoted(label)}" for i, label in enumerate(inputs)),
        " * Both are in the plant's own units; set point, trim and limits are included. */",
        f"#ifndef {macro}_H",
        f"#define {macro}_H\n",
        "#include <math.h>\n",
        *[f"#define {macro}_PERIOD {result.period!r} /* seconds */"] * (result.period is not None),
        f"#define {macro}_N_{kind} {len(measured)}",
        f"#define {macro}_N_INPUTS {len(inputs)}\n",
        *(
            _with_memory(actor, name)
            if isinstance(actor, MemoryController)
            else _static(actor, name, len(measured))
        ),
        "#endif\n",
    ]
    return "\n".join(lines)
