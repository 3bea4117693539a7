"""A function of tensors as C99 statements, by way of its tape.

Node 7 becomes the variable `v7`. Throughout, `real` is the C type of a number: "double" or "float".
"""

import math
import textwrap
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from sirl_torch._compiler.scalars import ARITHMETIC, COMPARISONS
from sirl_torch._compiler.tape import record

_MAX_NODES = 2_000_000
_TABLE_WIDTH = 90  # characters in a line of an array's entries
_INFIX_SIGNS = ARITHMETIC | COMPARISONS


def c_statements(
    function: Callable[..., Tensor | Sequence[Tensor]],
    arguments: dict[str, Tensor],
    outputs: Sequence[str],
    real: str,
) -> list[str]:
    """The statements that compute `function`, with its parameters as constants.

    They read all arguments before they write any output, so the two may share an array.

    Args:
        function: From tensors of shape (1, size) to one tensor or several.
        arguments: For each argument, the name of its C array, and an example of shape (size,).
        outputs: The name of the C array for each output.
        real: "double" or "float".
    """

    def with_listed_outputs(*rows: Tensor) -> Sequence[Tensor]:
        result = function(*rows)
        return [result] if isinstance(result, Tensor) else result

    examples = [example[None] for example in arguments.values()]
    tape = record(with_listed_outputs, examples, _MAX_NODES, frozen=True)
    arrays = list(arguments)

    # The casts keep a C compiler from warning of an argument that is not used.
    statements = [f"(void){array};" for array in arrays]
    values: dict[int, str] = {}  # for each node so far, its value as C
    for index in tape.graph.needed_for(tape.outputs):
        node = tape.graph.nodes[index]
        operands = [values[operand] for operand in node.operands]
        value = f"v{index}"
        if node.operation == "constant":
            value = literal(float.fromhex(node.hex_value), real)
        elif node.operation == "entry":
            (vector,) = operands
            value = f"{vector}[{node.offset}]"
        elif node.operation == "product":
            statements += _product_loop(value, operands, tape.graph.matrices[node.source], real)
        elif node.operation == "load":
            statements.append(f"const {real} {value} = {arrays[node.source]}[{node.offset}];")
        else:
            expression = _expression(node.operation, operands, real)
            statements.append(f"const {real} {value} = {expression};")
        values[index] = value

    for array, shadow in zip(outputs, tape.outputs, strict=True):
        for offset, index in enumerate(shadow.flatten().tolist()):
            statements.append(f"{array}[{offset}] = {values[index]};")
    return statements


def literal(value: float, real: str) -> str:
    """A number as C, with all its digits, and in brackets if it is negative."""
    if math.isnan(value):
        return "NAN"
    if math.isinf(value):
        magnitude = "INFINITY"
    elif real == "double":
        magnitude = repr(abs(value))
    else:
        magnitude = str(np.float32(abs(value))) + "f"
    return f"(-{magnitude})" if value < 0 else magnitude


def table(name: str, values: Sequence[float], real: str) -> str:
    """The definition of a constant C array."""
    entries = ", ".join(literal(value, real) for value in values)
    wrapped = "\n        ".join(textwrap.wrap(entries, _TABLE_WIDTH))
    return f"static const {real} {name}[{len(values)}] = {{{wrapped}}};"


def _expression(operation: str, operands: list[str], real: str) -> str:
    """An operation on single numbers as C."""
    if operation in _INFIX_SIGNS:
        left, right = operands
        return f"{left} {_INFIX_SIGNS[operation]} {right}"
    if operation == "select":
        condition, if_true, if_false = operands
        return f"{condition} != 0 ? {if_true} : {if_false}"
    # The C library's functions of floats end in f, as `sinf` does.
    function = f"{operation}f" if real == "float" else operation
    return f"{function}({', '.join(operands)})"


def _product_loop(name: str, row: list[str], matrix: np.ndarray, real: str) -> list[str]:
    """The array `name` = row @ matrix as a loop, which is far less code than all its terms."""
    n_rows, n_columns = matrix.shape
    return [
        table(f"{name}_weights", matrix.T.ravel().tolist(), real),
        f"const {real} {name}_in[{n_rows}] = {{{', '.join(row)}}};",
        f"{real} {name}[{n_columns}] = {{0}};",
        f"for (int i = 0; i < {n_columns}; ++i)",
        f"    for (int j = 0; j < {n_rows}; ++j)",
        f"        {name}[i] += {name}_weights[{n_rows} * i + j] * {name}_in[j];",
    ]
