"""A controller as one C99 header."""

import json
import re

import torch
from torch import Tensor

from sirl_torch._compiler.c_source import c_statements, literal, table
from sirl_torch.control.controller import Controller, all_finite
from sirl_torch.reporting.result import Result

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


def _function(remark: str, signature: str, statements: list[str]) -> list[str]:
    body = (f"    {statement}" for statement in statements)
    return [f"/* {remark} */", f"static inline {signature}", "{", *body, "}\n"]


def _static(controller: Controller, name: str, real: str) -> list[str]:
    def checked(x: Tensor) -> tuple[Tensor, Tensor]:
        u = controller.feedback(x)
        return u, all_finite(x, u)

    m = len(controller.trim)
    statements = [
        f"{real} found[{m}], sound[1];",
        *c_statements(checked, {"x": controller.set_point}, ["found", "sound"], real),
        "if (sound[0] == 0) return 1;",
        f"for (int i = 0; i < {m}; ++i) u[i] = found[i];",
        "return 0;",
    ]
    remark = "It returns 1, and leaves u as it was, if x is not finite."
    return _function(remark, f"int {name}(const {real} *x, {real} *u)", statements)


def _with_state(controller: Controller, name: str, real: str) -> list[str]:
    size, point, state = controller.memory_size, controller.set_point, f"{name}_state *state"
    arguments = {"y": point, "reference": point, "state->memory": point.new_zeros(size)}
    use = "NULL stands for the set point" if controller.tracks else "it has no effect; pass NULL"
    return [
        f"typedef struct {{ {real} memory[{size}]; }} {name}_state;\n",
        *_function(
            "Start with no past.",
            f"void {name}_reset({state})",
            [f"for (int i = 0; i < {size}; ++i) state->memory[i] = 0;"],
        ),
        *_function(
            "Or take over from the measurement y and the input u, without a bump.",
            f"void {name}_resume({state}, const {real} *y, const {real} *u)",
            c_statements(
                controller.resumed, {"y": point, "u": controller.trim}, ["state->memory"], real
            ),
        ),
        *_function(
            f"Call it once a period. As to the reference: {use}.\n"
            " * It returns 1, and repeats the last input, if a reading is not finite.",
            f"int {name}_step({state}, const {real} *y, const {real} *reference, {real} *u)",
            [
                table("set_point", point.tolist(), real),
                "if (!reference) reference = set_point;",
                *c_statements(controller.step, arguments, ["u", "state->memory"], real),
                f"return state->memory[{size - 1}] > 0;",
            ],
        ),
    ]


def c_header(controller: Controller, name: str, result: Result) -> str:
    macro, measured, inputs = name.upper(), result.state_names, result.input_names
    letter, kind = ("y", "OUTPUTS") if controller.has_memory else ("x", "STATES")
    real = "float" if controller.trim.dtype == torch.float32 else "double"
    period = (
        result.period and f"#define {macro}_PERIOD {literal(result.period, real)} /* seconds */"
    )
    lines = [
        f"/* A controller learned by sirl-torch. Verdict: {_quoted(result.verdict)}.",
        *(f" * {letter}[{i}]: {_quoted(label)}" for i, label in enumerate(measured)),
        *(f" * u[{i}]: {_quoted(label)}" for i, label in enumerate(inputs)),
        " * Both are in the plant's own units; set point, trim and limits are included.",
        " * Do not build it with -ffast-math, which removes the tests for NaN. */",
        f"#ifndef {macro}_H",
        f"#define {macro}_H\n",
        "#include <math.h>\n",
        *([period] if period else []),
        f"#define {macro}_N_{kind} {len(measured)}",
        f"#define {macro}_N_INPUTS {len(inputs)}\n",
        *([] if controller.has_memory else _static(controller, name, real)),
        *_with_state(controller, name, real),
        "#endif\n",
    ]
    return "\n".join(lines)
