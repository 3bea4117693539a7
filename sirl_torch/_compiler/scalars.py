"""A straight-line program on single numbers, and torch's elementwise functions in its terms.

The program is a `Graph`, which is a list of `Node`s. A `Number` stands for the value of one node,
and arithmetic on numbers appends nodes. So an ordinary formula, such as `1 / (1 + exp(-x))`, writes
its own program when it is called with a `Number`.

Every value is a real number. True and false are 1 and 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from sirl_torch._base.errors import Untraceable

# The four operations of arithmetic, under LLVM's names, with their signs in C.
ARITHMETIC = {"fadd": "+", "fsub": "-", "fmul": "*", "fdiv": "/"}
# The comparisons, under torch's names, with their signs in C.
COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
# The functions that torch and the C library have under the same name.
C_LIBRARY_FUNCTIONS = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh"),
    *("acosh", "atanh", "exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "sqrt", "erf"),
    *("erfc", "floor", "ceil", "trunc", "hypot", "fmod", "fmax", "fmin", "copysign"),
)


class TooLarge(Untraceable):
    """The graph has outgrown its limit, so the recording stops."""

    def __init__(self) -> None:
        super().__init__("its step has too many operations")


class Node(NamedTuple):
    """One instruction of a graph. Its `operands` are the indices of earlier nodes.

    The value of each kind of `operation` is:

        "constant"        the number `hex_value`
        "load"            the entry at `offset` in the memory of the tensor numbered `source`
        "select"          the second operand if the first is not 0, and else the third
        in ARITHMETIC     the sum, difference, product or quotient of two operands
        in COMPARISONS    1 if the relation holds between two operands, and else 0
        "product"         a vector: the row of all operands times `graph.matrices[source]`
        "entry"           the entry at `offset` of its operand, which is a "product"
        any other name    that function of the C library, applied to the operands
    """

    operation: str
    operands: tuple[int, ...] = ()
    source: int = 0
    offset: int = 0
    # A constant is kept as text, because as floats NaN differs from itself and -0 equals 0.
    hex_value: str = ""


class Graph:
    """A list of nodes in the order of computing, in which no node occurs twice.

    Attributes:
        nodes: The instructions.
        numbers: For each node, the `Number` that stands for its value.
        matrices: The constant matrices of the "product" nodes.
    """

    def __init__(self, max_nodes: float) -> None:
        self.nodes: list[Node] = []
        self.numbers: list[Number] = []
        self.matrices: list[np.ndarray] = []
        self._max_nodes = max_nodes
        self._number_of_node: dict[Node, Number] = {}
        self._number_of_constant: dict[str, Number] = {}

    def add(self, node: Node) -> Number:
        """The value of `node`, which is appended unless the graph has it already."""
        number = self._number_of_node.get(node)
        if number is None:
            number = self._append(node)
            self._number_of_node[node] = number
        return number

    def number(self, value: Operand) -> Number:
        """A `Number` as it is, or a Python number as a constant of this graph."""
        if isinstance(value, Number):
            return value
        constant = float(value)
        hex_value = constant.hex()
        number = self._number_of_constant.get(hex_value)
        if number is None:
            number = self._append(Node("constant", hex_value=hex_value), constant)
            self._number_of_constant[hex_value] = number
        return number

    def product(self, row: Sequence[Number], matrix: np.ndarray) -> list[Number]:
        """The entries of row @ matrix, from one "product" node and an "entry" node for each."""
        self.matrices.append(matrix)
        operands = tuple(number.index for number in row)
        vector = self.add(Node("product", operands, source=len(self.matrices) - 1))
        columns = range(matrix.shape[1])
        return [self.add(Node("entry", (vector.index,), offset=column)) for column in columns]

    def needed_for(self, outputs: Sequence[Tensor]) -> list[int]:
        """In order, the indices of the nodes on which `outputs`, tensors of indices, depend."""
        needed = {index for output in outputs for index in output.flatten().tolist()}
        for index in reversed(range(len(self.nodes))):
            if index in needed:
                needed.update(self.nodes[index].operands)
        return sorted(needed)

    def _append(self, node: Node, constant: float | None = None) -> Number:
        index = len(self.nodes)
        if index >= self._max_nodes:
            raise TooLarge
        number = Number(self, index, constant)
        self.nodes.append(node)
        self.numbers.append(number)
        return number


class Number:
    """The value of the node at `index` in `graph`. Arithmetic on it adds nodes to the graph.

    NumPy's arrays of objects broadcast, sum and multiply these, so tensor algebra needs no rules
    of its own. Adding 0 or multiplying by 1 adds no node.

    Attributes:
        constant: The value itself if the node is a constant, and else None.
    """

    __slots__ = ("constant", "graph", "index")

    def __init__(self, graph: Graph, index: int, constant: float | None) -> None:
        self.graph = graph
        self.index = index
        self.constant = constant

    def apply(self, operation: str, *others: Operand) -> Number:
        """The value of operation(self, *others)."""
        other_indices = [self.graph.number(other).index for other in others]
        return self.graph.add(Node(operation, (self.index, *other_indices)))

    def __add__(self, other: Operand) -> Number:
        other = self.graph.number(other)
        if other.constant == 0:
            return self
        if self.constant == 0:
            return other
        return self.graph.add(Node("fadd", (self.index, other.index)))

    def __sub__(self, other: Operand) -> Number:
        other = self.graph.number(other)
        if other.constant == 0:
            return self
        return self.graph.add(Node("fsub", (self.index, other.index)))

    def __mul__(self, other: Operand) -> Number:
        other = self.graph.number(other)
        if other.constant == 1:
            return self
        if self.constant == 1:
            return other
        return self.graph.add(Node("fmul", (self.index, other.index)))

    def __truediv__(self, other: Operand) -> Number:
        other = self.graph.number(other)
        if other.constant == 1:
            return self
        return self.graph.add(Node("fdiv", (self.index, other.index)))

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: Operand) -> Number:
        return self.graph.number(other) - self

    def __rtruediv__(self, other: Operand) -> Number:
        return self.graph.number(other) / self

    def __neg__(self) -> Number:
        return self * -1


Operand = Number | float


# Torch's elementwise functions follow. Their arguments have the names that torch gives them,
# because torch may pass them by keyword.


def _single_node(operation: str) -> Callable[..., Number]:
    """The function that is one node of this operation."""
    return lambda first, *others: first.apply(operation, *others)


_where = _single_node("select")
_greater = _single_node("gt")
_less = _single_node("lt")
_differ = _single_node("ne")
_exp = _single_node("exp")
_tanh = _single_node("tanh")


def truth(x: Number) -> Number:
    """0 if x is 0, and else 1."""
    return _differ(x, 0)


def _is_nan(x: Number) -> Number:
    return _differ(x, x)


def maximum(a: Number, b: Operand) -> Number:
    """The larger of two numbers. NaN on either side comes through, as in torch."""
    takes_a = _is_nan(a) + _greater(a, b)
    return _where(takes_a, a, b)


def minimum(a: Number, b: Operand) -> Number:
    """The smaller of two numbers. NaN on either side comes through, as in torch."""
    takes_a = _is_nan(a) + _less(a, b)
    return _where(takes_a, a, b)


def _clamp(x: Number, min: Operand | None = None, max: Operand | None = None) -> Number:
    if min is not None:
        x = maximum(x, min)
    if max is not None:
        x = minimum(x, max)
    return x


def _sign(x: Number) -> Number:
    return _greater(x, 0) - _less(x, 0)


def _not(x: Number) -> Number:
    return x.apply("eq", 0)


def _and(a: Number, b: Number) -> Number:
    return truth(a) * truth(b)


def _or(a: Number, b: Number) -> Number:
    return maximum(truth(a), truth(b))


def _divide(a: Number, b: Number, rounding_mode: str | None = None) -> Number:
    if rounding_mode is not None:
        raise Untraceable("the compiler lacks a division that rounds")
    return a / b


def _remainder(a: Number, b: Number) -> Number:
    """Torch's remainder, which has the sign of b, from C's, which has the sign of a."""
    remainder = a.apply("fmod", b)
    is_nonzero = truth(remainder)
    has_wrong_sign = _differ(_less(remainder, 0), _less(b, 0))
    return _where(is_nonzero * has_wrong_sign, remainder + b, remainder)


def _power(x: Number, exponent: Number) -> Number:
    if exponent.constant == 2:
        return x * x
    if exponent.constant == 3:
        return x * x * x
    return x.apply("pow", exponent)


def _gelu(x: Number, approximate: str = "none") -> Number:
    if approximate == "tanh":
        return 0.5 * x * (1 + _tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)))
    return 0.5 * x * (1 + (x * math.sqrt(0.5)).apply("erf"))


def _elu(x: Number, alpha: Operand = 1, scale: Operand = 1, input_scale: Operand = 1) -> Number:
    is_positive = _greater(x, 0)
    negative_branch = alpha * (input_scale * x).apply("expm1")
    return scale * _where(is_positive, x, negative_branch)


def _softplus(x: Number, beta: Operand = 1, threshold: Operand = 20) -> Number:
    is_linear = _greater(beta * x, threshold)
    curved_branch = _exp(beta * x).apply("log1p") / beta
    return _where(is_linear, x, curved_branch)


# The rule for one entry of each elementwise operator, under the operator's name in torch.ops.aten.
ELEMENTWISE: dict[str, Callable[..., Number]] = {
    **{name: _single_node(name) for name in (*C_LIBRARY_FUNCTIONS, *COMPARISONS)},
    # Arithmetic
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "div": _divide,
    "pow": _power,
    "neg": lambda x: -x,
    "abs": _single_node("fabs"),
    "round": _single_node("rint"),
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "remainder": _remainder,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "addcmul": lambda a, b, c, value=1: a + value * b * c,
    # Choices and bounds
    "where": _where,
    "masked_fill": lambda x, mask, value: _where(mask, value, x),
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "sign": _sign,
    "sgn": _sign,
    # Logic
    "isnan": _is_nan,
    "logical_not": _not,
    "bitwise_not": _not,
    "logical_and": _and,
    "bitwise_and": _and,
    "logical_or": _or,
    "bitwise_or": _or,
    # Activations
    "relu": lambda x: maximum(x, 0),
    "leaky_relu": lambda x, negative_slope=0.01: _where(_greater(x, 0), x, x * negative_slope),
    "hardtanh": lambda x, min_val=-1, max_val=1: _clamp(x, min_val, max_val),
    "sigmoid": lambda x: 1 / (1 + _exp(-x)),
    "silu": lambda x: x / (1 + _exp(-x)),
    "mish": lambda x: x * _tanh(_softplus(x)),
    "gelu": _gelu,
    "elu": _elu,
    "softplus": _softplus,
    # The regressor of a deep network needs the derivatives of its activations.
    "tanh_backward": lambda gradient, y: gradient * (1 - y * y),
    "sigmoid_backward": lambda gradient, y: gradient * y * (1 - y),
}
