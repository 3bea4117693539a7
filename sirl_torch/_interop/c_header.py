"""A controller as one C99 header."""

import json
import re

from sirl_torch._compiler.c_source import c_statements, table
from sirl_torch._control.controller import Controller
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


def _static(controller: Controller, name: str) -> list[str]:
    statements = c_statements(controller, {"x": controller.set_point}, ["u"])
    return _function(f"{name}(const double *x, double *u)", statements)


def _with_memory(controller: Controller, name: str) -> list[str]:
    size, point = controller.memory_size, controller.set_point
    arguments = {"y": point, "reference": point, "state->memory": point.new_zeros(size)}
    remark = "NULL stands for the set point" if controller.tracks else "it has no effect; pass NULL"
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
            [
                table("set_point", point.tolist()),
                "if (!reference) reference = set_point;",
                *c_statements(controller.step, arguments, ["u", "state->memory"]),
            ],
        ),
    ]


def c_header(controller: Controller, name: str, result: Result) -> str:
    macro, measured, inputs = name.upper(), result.state_names, result.input_names
    letter, kind = ("y", "OUTPUTS") if controller.memory_size else ("x", "STATES")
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
        *(_with_memory(controller, name) if controller.memory_size else _static(controller, name)),
        "#endif\n",
    ]
    return "\n".join(lines)
