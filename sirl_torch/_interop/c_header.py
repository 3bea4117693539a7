"""A controller as one C99 header."""

import json
from collections.abc import Sequence
from functools import singledispatchmethod

from torch import Tensor, nn

from sirl_torch._base.errors import InputError
from sirl_torch._networks.bases import Formulas, Polynomial
from sirl_torch._networks.combinators import Composed, Concatenated, Projected
from sirl_torch._networks.controller import Controller
from sirl_torch._networks.deep import MLPActor
from sirl_torch._networks.generic_bases import MLPFeatures, Periodic
from sirl_torch._networks.linear import Actor

Values = list[str]  # one C expression for each entry of a vector


def _literal(value: float) -> str:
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
            "{" + ", ".join(map(repr, row)) + "}" for row in matrix.T.tolist()
        )
        start = "0" if bias is None else ", ".join(map(repr, bias.tolist()))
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
        shifted = [
            f"{v} - {_literal(s)}" for v, s in zip(x, module.set_point.tolist(), strict=True)
        ]
        mu = self.emit(module.network, self.array(shifted))
        u = self.array(
            [f"{_literal(t)} + {v}" for t, v in zip(module.trim.tolist(), mu, strict=True)]
        )
        for i, (low, high) in enumerate([] if module.limits is None else module.limits.tolist()):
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
            registers += self.array([code])
        return [text(output) for output in module.program.outputs]


def _quoted(text: str) -> str:
    """Text that cannot end a C comment, start another, or form a trigraph."""
    return json.dumps(text).replace("*", "\\u002a").replace("?", "\\u003f")


def c_header(
    actor: nn.Module,
    name: str,
    state_names: Sequence[str],
    input_names: Sequence[str],
    verdict: str,
) -> str:
    body, macro = _Body(), name.upper()
    outputs = body.emit(actor, [f"x[{i}]" for i in range(len(state_names))])
    statements = ["(void)x;", *body.lines, *(f"u[{i}] = {v};" for i, v in enumerate(outputs))]
    lines = [
        f"/* A state-feedback controller learned by sirl-torch. Verdict: {_quoted(verdict)}.",
        *(f" * x[{i}]: {_quoted(label)}" for i, label in enumerate(state_names)),
        *(f" * u[{i}]: {_quoted(label)}" for i, label in enumerate(input_names)),
        " * Both are in the plant's own units; set point, trim and limits are included. */",
        f"#ifndef {macro}_H",
        f"#define {macro}_H\n",
        "#include <math.h>\n",
        f"#define {macro}_N_STATES {len(state_names)}",
        f"#define {macro}_N_INPUTS {len(input_names)}\n",
        f"static inline void {name}(const double *x, double *u)",
        "{",
        *(f"    {statement}" for statement in statements),
        "}\n",
        "#endif\n",
    ]
    return "\n".join(lines)
