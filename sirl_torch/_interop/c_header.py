"""A controller as one C99 header."""

import json
import re

from torch import nn

from sirl_torch._control.running import MemoryController
from sirl_torch._interop.c_code import Body, literal
from sirl_torch._runs.result import Result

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


def _quoted(text: str) -> str:
    """Text that cannot end a C comment, start another, or form a trigraph."""
    return json.dumps(text).replace("*", "\\u002a").replace("?", "\\u003f")


def _function(signature: str, statements: list[str]) -> list[str]:
    return [f"static inline void {signature}", "{", *(f"    {s}" for s in statements), "}\n"]


def _static(actor: nn.Module, name: str, size: int) -> list[str]:
    body = Body()
    outputs = body.emit(actor, [f"x[{i}]" for i in range(size)])
    statements = ["(void)x;", *body.lines, *(f"u[{i}] = {v};" for i, v in enumerate(outputs))]
    return _function(f"{name}(const double *x, double *u)", statements)


def _with_memory(actor: MemoryController, name: str) -> list[str]:
    body, size, point = Body(), len(actor.update), list(map(literal, actor.set_point.tolist()))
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
