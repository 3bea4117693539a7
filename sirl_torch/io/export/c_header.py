"""A controller as one C99 header, which needs only math.h and allocates nothing.

For a controller called `name`, the header defines:

    name(x, u)                           the law alone, if the controller needs no memory
    name_state                           a struct that holds the memory
    name_reset(state)                    starts with no past
    name_resume(state, y, u)             takes over without a bump
    name_step(state, y, reference, u)    runs one period

The bodies are traced from the controller's own methods, so they hold every stage. Throughout,
`real` is the C type of a number: "double" or "float".
"""

import json
import re

import torch
from torch import Tensor

from sirl_torch._compiler.c_source import c_statements, literal, table
from sirl_torch.control.controller import Controller, all_finite
from sirl_torch.io.export.c_compiler import refuses_name
from sirl_torch.reporting.result import Result

# These are the keywords of C and C++, and names that a program is likely to have already.
_RESERVED_WORDS = (
    "auto break case char const continue default do double else enum extern float for goto if "
    "inline int long register restrict return short signed sizeof static struct switch typedef "
    "union unsigned void volatile while main asm typeof bool true false nullptr alignas alignof "
    "constexpr class new delete this template float_t double_t math_errhandling signgam NAN "
    "INFINITY HUGE_VAL abs exit printf "
    "and and_eq bitand bitor catch char8_t char16_t char32_t co_await co_return co_yield compl "
    "concept const_cast consteval constinit contract_assert decltype dynamic_cast explicit export "
    "friend mutable namespace noexcept not not_eq operator or or_eq private protected public "
    "reinterpret_cast requires static_assert static_cast thread_local throw try typeid typename "
    "typeof_unqual using virtual wchar_t xor xor_eq std NULL size_t"
)
# In its own dialect, GCC defines some of these as macros, according to the system.
_NAMES_OF_SYSTEMS = "linux unix i386 mips powerpc sparc sun vax AVR WIN32 WIN64 WINNT"
# This pattern matches the functions of math.h, in double precision.
_MATH_FUNCTIONS = (
    "a?(sin|cos|tan)h?|atan2|sincos|exp(2|10|m1)?|log(2|10|1p|b)?|ilogb|frexp|ldexp|modf"
    "|scalb(l?n)?|cbrt|fabs|hypot|pow|sqrt|erfc?|[lt]?gamma|ceil|floor|nearbyint"
    "|l{0,2}(rint|round)|trunc|fmod|remainder|remquo|drem|copysign|nan|nextafter|nexttoward"
    "|fdim|fmax|fmin|fma|[jy][01n]|finite|significand|fpclassify|signbit"
    r"|is(finite|inf|nan|normal|unordered|(greater|less)\w*)"
)
# Each function has a twin for float and one for long double. The macros begin with M_ or FP_.
_NAME_IN_MATH_H = re.compile(rf"({_MATH_FUNCTIONS})[fl]?|(M|FP)_\w+")


def is_taken(name: str) -> bool:
    """Whether C, GNU C, C++ or math.h has this name already.

    Each C library brings in further names with math.h, so this machine's compiler is asked too.
    """
    is_listed = name in _RESERVED_WORDS.split() or name in _NAMES_OF_SYSTEMS.split()
    return is_listed or _NAME_IN_MATH_H.fullmatch(name) is not None or refuses_name(name)


def c_header(controller: Controller, name: str, result: Result) -> str:
    """The header's text, in the controller's precision. `result` gives names and period."""
    real = "float" if controller.trim.dtype == torch.float32 else "double"
    prefix = name.upper()

    lines = _opening_comment(controller, result)
    lines += [f"#ifndef {prefix}_H", f"#define {prefix}_H\n", "#include <math.h>\n"]
    lines += _macros(controller, result, prefix, real)
    if not controller.has_memory:
        lines += _feedback_function(controller, name, real)
    lines.append(f"typedef struct {{ {real} memory[{controller.memory_size}]; }} {name}_state;\n")
    lines += _reset_function(controller, name)
    lines += _resume_function(controller, name, real)
    lines += _step_function(controller, name, real)
    lines.append("#endif\n")
    return "\n".join(lines)


def _opening_comment(controller: Controller, result: Result) -> list[str]:
    measurement = "y" if controller.has_memory else "x"
    return [
        f"/* A controller learned by sirl-torch. Verdict: {_quoted(result.verdict)}.",
        *(f" * {measurement}[{i}]: {_quoted(name)}" for i, name in enumerate(result.state_names)),
        *(f" * u[{i}]: {_quoted(name)}" for i, name in enumerate(result.input_names)),
        " * Both are in the plant's own units; set point, trim and limits are included.",
        " * Do not build it with -ffast-math, which removes the tests for NaN. */",
    ]


def _macros(controller: Controller, result: Result, prefix: str, real: str) -> list[str]:
    """The period, if there is one, and the lengths of the arrays."""
    lines = []
    if result.period:
        lines.append(f"#define {prefix}_PERIOD {literal(result.period, real)} /* seconds */")
    measurements = "OUTPUTS" if controller.has_memory else "STATES"
    lines.append(f"#define {prefix}_N_{measurements} {len(result.state_names)}")
    lines.append(f"#define {prefix}_N_INPUTS {len(result.input_names)}\n")
    return lines


def _feedback_function(controller: Controller, name: str, real: str) -> list[str]:
    """`Controller.feedback` in C. It writes u only if the state and the input are finite."""

    def checked_feedback(x: Tensor) -> tuple[Tensor, Tensor]:
        u = controller.feedback(x)
        return u, all_finite(x, u)

    n_inputs = len(controller.trim)
    arguments = {"x": controller.set_point}
    return _function(
        "It returns 1, and leaves u as it was, if x is not finite.",
        f"int {name}(const {real} *x, {real} *u)",
        [
            f"{real} new_u[{n_inputs}], all_finite[1];",
            *c_statements(checked_feedback, arguments, ["new_u", "all_finite"], real),
            "if (all_finite[0] == 0) return 1;",
            f"for (int i = 0; i < {n_inputs}; ++i) u[i] = new_u[i];",
            "return 0;",
        ],
    )


def _reset_function(controller: Controller, name: str) -> list[str]:
    return _function(
        "Start with no past.",
        f"void {name}_reset({name}_state *state)",
        [f"for (int i = 0; i < {controller.memory_size}; ++i) state->memory[i] = 0;"],
    )


def _resume_function(controller: Controller, name: str, real: str) -> list[str]:
    """`Controller.resumed` in C."""
    arguments = {"y": controller.set_point, "u": controller.trim}
    return _function(
        "Or take over from the measurement y and the input u, without a bump.",
        f"void {name}_resume({name}_state *state, const {real} *y, const {real} *u)",
        c_statements(controller.resumed, arguments, ["state->memory"], real),
    )


def _step_function(controller: Controller, name: str, real: str) -> list[str]:
    """`Controller.step` in C. The memory's last entry counts the bad readings."""
    set_point = controller.set_point
    memory = set_point.new_zeros(controller.memory_size)
    arguments = {"y": set_point, "reference": set_point, "state->memory": memory}
    if controller.tracks:
        about_reference = "NULL stands for the set point"
    else:
        about_reference = "it has no effect; pass NULL"
    parameters = f"{name}_state *state, const {real} *y, const {real} *reference, {real} *u"
    return _function(
        f"Call it once a period. As to the reference: {about_reference}.\n"
        " * It returns 1, and repeats the last input, if a reading is not finite.",
        f"int {name}_step({parameters})",
        [
            table("set_point", set_point.tolist(), real),
            "if (!reference) reference = set_point;",
            *c_statements(controller.step, arguments, ["u", "state->memory"], real),
            f"return state->memory[{controller.memory_size - 1}] > 0;",
        ],
    )


def _function(comment: str, signature: str, statements: list[str]) -> list[str]:
    """The lines of a C function's definition."""
    body = [f"    {statement}" for statement in statements]
    return [f"/* {comment} */", f"static inline {signature}", "{", *body, "}\n"]


def _quoted(text: str) -> str:
    """Text that cannot end a C comment, start another, or form a trigraph."""
    return json.dumps(text).replace("*", "\\u002a").replace("?", "\\u003f")
