"""Reverse-mode differentiation of a tape, which gives the tape of its gradients.

Each node has a *cotangent*: the derivative of the loss in that node's value. The cotangents of the
outputs are given. Going through the nodes from last to first, each hands its own on to its
operands, times its slope in them.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.errors import Untraceable
from sirl_torch._compiler.scalars import COMPARISONS, Graph, Node, Number, Operand
from sirl_torch._compiler.tape import Tape, offsets_of

# These have a slope of zero wherever they have one.
_FLAT = {"constant", "load", "floor", "ceil", "trunc", "rint", *COMPARISONS}


def _sign(x: Number) -> Number:
    return x.apply("gt", 0) - x.apply("lt", 0)


def _unless_zero(test: Number, slope: Number) -> Number:
    """The slope, or 0 where `test` is 0. Torch takes that for the slope of a norm at the origin."""
    return test.apply("select", slope, 0)


# For each operation, from its value y and its operands to its slope in each operand.
_SLOPES: dict[str, Callable[..., Sequence[Operand]]] = {
    "fadd": lambda y, a, b: (1, 1),
    "fsub": lambda y, a, b: (1, -1),
    "fmul": lambda y, a, b: (b, a),
    "fdiv": lambda y, a, b: (1 / b, -y / b),
    "fabs": lambda y, x: (_sign(x),),
    "sqrt": lambda y, x: (_unless_zero(y, 0.5 / y),),
    "pow": lambda y, x, p: (p * x.apply("pow", p - 1), _unless_zero(x, y * x.apply("log"))),
    "exp": lambda y, x: (y,),
    "expm1": lambda y, x: (y + 1,),
    "log": lambda y, x: (1 / x,),
    "log1p": lambda y, x: (1 / (1 + x),),
    "sin": lambda y, x: (x.apply("cos"),),
    "cos": lambda y, x: (-x.apply("sin"),),
    "tan": lambda y, x: (1 + y * y,),
    "sinh": lambda y, x: (x.apply("cosh"),),
    "cosh": lambda y, x: (x.apply("sinh"),),
    "tanh": lambda y, x: (1 - y * y,),
    "atan": lambda y, x: (1 / (1 + x * x),),
    "atanh": lambda y, x: (1 / (1 - x * x),),
    "atan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "erf": lambda y, x: (2 / math.sqrt(math.pi) * (-x * x).apply("exp"),),
    "fmod": lambda y, a, b: (1, -(a / b).apply("trunc")),
}


def adjoint_of(tape: Tape, arguments: Sequence[Tensor], n_carried: int) -> Tape:
    """The tape of one round of a scan's backward pass, for one member.

    It takes the cotangents that later rounds give to the `n_carried` first outputs, those that the
    loss gives to all outputs, and the round's own `arguments`. It gives the cotangents of these
    arguments, and then those of the tensors that the tape reads.
    """
    if tape.stops_gradients:
        raise Untraceable("it detaches a tensor")
    n_cotangents = n_carried + len(tape.outputs)
    graph = Graph(math.inf)
    needed = tape.graph.needed_for(tape.outputs)
    values = _computed_again(tape.graph, needed, graph, first_source=n_cotangents)

    cotangents: dict[int, Number] = {}

    def add(index: int, cotangent: Number) -> None:
        cotangents[index] = cotangents[index] + cotangent if index in cotangents else cotangent

    for source, output in enumerate([*tape.outputs[:n_carried], *tape.outputs]):
        for offset, index in enumerate(output.flatten().tolist()):
            add(index, graph.add(Node("load", source=source, offset=offset)))

    of_loads = {}
    for index in reversed(needed):
        node = tape.graph.nodes[index]
        if index not in cotangents:
            continue
        if node.operation == "load":
            of_loads[node.source, node.offset] = cotangents[index]
        operands = [values[operand] for operand in node.operands]
        handed_on = _handed_on(node.operation, cotangents[index], values[index], operands)
        for operand, cotangent in zip(node.operands, handed_on, strict=False):
            if cotangent is not None:
                add(operand, cotangent)

    layouts = [*(argument.contiguous() for argument in arguments), *tape.read]
    outputs = [_shadow(of_loads, source, each, graph) for source, each in enumerate(layouts)]
    return Tape(graph, tape.read, outputs)


def _computed_again(
    old: Graph, needed: list[int], graph: Graph, first_source: int
) -> dict[int, Number]:
    """The value of each needed node of the old graph in the new one, by its old index."""
    values: dict[int, Number] = {}
    for index in needed:
        node = old.nodes[index]
        if node.operation == "constant":
            values[index] = graph.number(float.fromhex(node.hex_value))
        elif node.operation == "load":
            values[index] = graph.add(node._replace(source=first_source + node.source))
        else:
            operands = tuple(values[operand].index for operand in node.operands)
            values[index] = graph.add(node._replace(operands=operands))
    return values


def _handed_on(
    operation: str, cotangent: Number, value: Number, operands: list[Number]
) -> Sequence[Number | None]:
    """What a node adds to the cotangent of each operand."""
    if operation in _FLAT:
        return []
    if operation == "select":
        condition, _, _ = operands
        return [
            None,
            condition.apply("select", cotangent, 0),
            condition.apply("select", 0, cotangent),
        ]
    if operation not in _SLOPES:
        raise Untraceable(f"the compiler lacks the derivative of {operation}")
    return [cotangent * slope for slope in _SLOPES[operation](value, *operands)]


def _shadow(
    of_loads: dict[tuple[int, int], Number], source: int, tensor: Tensor, graph: Graph
) -> Tensor:
    """The nodes of a loaded tensor's cotangent, with the axis of one member before its own."""
    zero = graph.number(0)
    # The entries of an expanded tensor share their memory, so only the first gets its cotangent.
    indices = [of_loads.pop((source, offset), zero).index for offset in offsets_of(tensor)]
    return torch.from_numpy(np.array(indices, dtype=np.int64)).view(1, *tensor.shape)
