"""A function of tensors as C99 statements, by way of its tape."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from sirl_torch._compiler.tape import record

_MOST_NODES = 2_000_000
_INFIX = {"fadd": "+", "fsub": "-", "fmul": "*", "fdiv": "/"}
_RELATIONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}


def literal(value: float, real: str) -> str:
    """`real` is "double" or "float"."""
    if not math.isfinite(value):
        return {"inf": "INFINITY", "-inf": "(-INFINITY)"}.get(repr(value), "NAN")
    text = repr(abs(value)) if real == "double" else f"{np.float32(abs(value))!s}f"
    return f"(-{text})" if value < 0 else text


def table(name: str, values: Sequence[float], real: str) -> str:
    rows = textwrap.wrap(", ".join(literal(value, real) for value in values), 90)
    return f"static const {real} {name}[{len(values)}] = {{" + "\n        ".join(rows) + "};"


def c_statements(
    function: Callable[..., Any], arguments: dict[str, Tensor], outputs: Sequence[str], real: str
) -> list[str]:
    """They read the arrays `arguments`, and only then write `outputs`, so the two may overlap."""

    def listed(*rows: Tensor) -> Sequence[Tensor]:
        made = function(*rows)
        return [made] if isinstance(made, Tensor) else made

    tape = record(listed, [row[None] for row in arguments.values()], _MOST_NODES, frozen=True)
    graph, sources = tape.graph, list(arguments)
    lines, names = [f"(void){source};" for source in sources], dict[int, str]()
    for i in graph.needed_for(tape.outputs):
        (operation, *details), given = graph.nodes[i], [names[o] for o in graph.operands(i)]
        names[i] = f"v{i}"
        if operation == "constant":
            names[i] = literal(float.fromhex(details[0]), real)
        elif operation == "entry":
            names[i] = f"{given[0]}[{details[1]}]"
        elif operation == "product":
            lines += _product(names[i], given, graph.tables[details[0]], real)
        elif operation == "load":
            lines.append(f"const {real} v{i} = {sources[details[0]]}[{details[1]}];")
        else:
            lines.append(f"const {real} v{i} = {_expression(operation, given, real)};")
    for target, shadow in zip(outputs, tape.outputs, strict=True):
        lines += [f"{target}[{j}] = {names[i]};" for j, i in enumerate(shadow.flatten().tolist())]
    return lines


def _expression(operation: str, given: list[str], real: str) -> str:
    if operation in _INFIX:
        return f" {_INFIX[operation]} ".join(given)
    if operation in _RELATIONS:
        return f" {_RELATIONS[operation]} ".join(given)
    if operation == "select":
        return f"{given[0]} != 0 ? {given[1]} : {given[2]}"
    return f"{operation}{'f' * (real == 'float')}({', '.join(given)})"


def _product(name: str, row: list[str], matrix: np.ndarray, real: str) -> list[str]:
    """A loop over a table, which takes far less code than its terms written out."""
    size, columns = matrix.shape
    return [
        table(f"{name}_weights", matrix.T.ravel().tolist(), real),
        f"const {real} {name}_in[{size}] = {{{', '.join(row)}}};",
        f"{real} {name}[{columns}] = {{0}};",
        f"for (int i = 0; i < {columns}; ++i)",
        f"    for (int j = 0; j < {size}; ++j)",
        f"        {name}[i] += {name}_weights[{size} * i + j] * {name}_in[j];",
    ]
