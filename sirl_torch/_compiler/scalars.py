"""A straight-line program on single numbers, and torch's elementwise functions in its terms."""

import math
from collections.abc import Callable, Sequence
from functools import partialmethod
from typing import Any

import numpy as np

from sirl_torch._base.errors import Untraceable


class TooLarge(Untraceable):
    def __init__(self) -> None:
        super().__init__("its step has too many operations")


class Graph:
    """Each node is (operation, *operands). Equal nodes are made once. Booleans are 0 and 1."""

    def __init__(self, most: float) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.values: list[Number] = []
        self._known: dict[tuple[Any, ...], Number] = {}
        self._most = most
        self.tables: list[np.ndarray] = []  # the constant matrices of "product" nodes

    def operands(self, index: int) -> Sequence[int]:
        operation, *details = self.nodes[index]
        others = {"constant": [], "load": [], "entry": details[:1], "product": details[1:]}
        return others.get(operation, details)

    def needed_for(self, outputs: Sequence[Any]) -> list[int]:
        """In order, the nodes on which these arrays of nodes depend."""
        needed = {node for shadow in outputs for node in shadow.flatten().tolist()}
        for index in reversed(range(len(self.nodes))):
            if index in needed:
                needed.update(self.operands(index))
        return sorted(needed)

    def product(self, row: Sequence["Number"], matrix: np.ndarray) -> list["Number"]:
        """row @ matrix as one node, and a node for each of its entries."""
        self.tables.append(matrix)
        whole = self.node("product", len(self.tables) - 1, *(number.index for number in row))
        return [self.node("entry", whole.index, j) for j in range(matrix.shape[1])]

    def node(self, *description: Any) -> "Number":
        if (known := self._known.get(description)) is None:
            if len(self.nodes) >= self._most:
                raise TooLarge
            known = self._known[description] = Number(self, len(self.nodes))
            self.nodes.append(description)
            self.values.append(known)
        return known

    def number(self, value: Any) -> "Number":
        return value if type(value) is Number else self.node("constant", float(value).hex())


class Number:
    """A node's value. NumPy's arrays of objects broadcast, sum and multiply these."""

    __slots__ = ("graph", "index")

    def __init__(self, graph: Graph, index: int) -> None:
        self.graph, self.index = graph, index

    @property
    def constant(self) -> float | None:
        node = self.graph.nodes[self.index]
        return float.fromhex(node[1]) if node[0] == "constant" else None

    def apply(self, operation: str, *others: Any) -> "Number":
        return self.graph.node(operation, self.index, *[self.graph.number(o).index for o in others])

    def _arithmetic(self, operation: str, neutral: float, other: Any) -> "Number":
        other = self.graph.number(other)
        if other.constant == neutral:
            return self
        if operation in ("fadd", "fmul") and self.constant == neutral:
            return other
        return self.graph.node(operation, self.index, other.index)

    __add__ = __radd__ = partialmethod(_arithmetic, "fadd", 0.0)
    __mul__ = __rmul__ = partialmethod(_arithmetic, "fmul", 1.0)
    __sub__ = partialmethod(_arithmetic, "fsub", 0.0)
    __truediv__ = partialmethod(_arithmetic, "fdiv", 1.0)

    def __rsub__(self, other: Any) -> "Number":
        return self.graph.number(other) - self

    def __rtruediv__(self, other: Any) -> "Number":
        return self.graph.number(other) / self


def _call(name: str) -> Callable[..., Any]:
    return lambda first, *others: first.apply(name, *others)


# These are the C library's, or LLVM's comparisons, of the same name.
LIBRARY = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh"),
    *("acosh", "atanh", "exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "sqrt", "erf"),
    *("erfc", "floor", "ceil", "trunc", "hypot", "fmod", "fmax", "fmin", "copysign"),
)
COMPARISONS = {"lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge", "eq": "oeq", "ne": "une"}
_where, _exp, _tanh, _gt, _lt = map(_call, ("select", "exp", "tanh", "gt", "lt"))


def maximum(a: Any, b: Any) -> Any:
    """NaN on either side comes through, as in torch."""
    return _where(a.apply("ne", a) + _gt(a, b), a, b)


def minimum(a: Any, b: Any) -> Any:
    return _where(a.apply("ne", a) + _lt(a, b), a, b)


def truth(x: Any) -> Any:
    return x.apply("ne", 0)


def _remainder(a: Any, b: Any) -> Any:
    """It has the sign of b, and C's that of a."""
    left = a.apply("fmod", b)
    return _where(truth(left) * _lt(left, 0).apply("ne", _lt(b, 0)), left + b, left)


def _clamp(x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


def _power(x: Any, exponent: Any) -> Any:
    if exponent.constant in (2, 3):
        return x * x if exponent.constant == 2 else x * x * x
    return x.apply("pow", exponent)


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
    if rounding_mode is not None:
        raise Untraceable("the compiler lacks a division that rounds")
    return a / b


def _gelu(x: Any, approximate: str = "none") -> Any:
    if approximate == "tanh":
        return 0.5 * x * (1 + _tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)))
    return 0.5 * x * (1 + (x * math.sqrt(0.5)).apply("erf"))


def _elu(x: Any, alpha: Any = 1, scale: Any = 1, input_scale: Any = 1) -> Any:
    return scale * _where(_gt(x, 0), x, alpha * (input_scale * x).apply("expm1"))


def _softplus(x: Any, beta: Any = 1, threshold: Any = 20) -> Any:
    return _where(_gt(beta * x, threshold), x, _exp(beta * x).apply("log1p") / beta)


# By the names of torch's operators.
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: _call(name) for name in (*LIBRARY, *COMPARISONS)},
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "div": _divide,
    "pow": _power,
    "neg": lambda x: x * -1,
    "abs": _call("fabs"),
    "round": _call("rint"),
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "remainder": _remainder,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "addcmul": lambda a, b, c, value=1: a + value * b * c,
    "where": _where,
    "masked_fill": lambda x, mask, value: _where(mask, value, x),
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "hardtanh": lambda x, min_val=-1, max_val=1: _clamp(x, min_val, max_val),
    "clamp_min": maximum,
    "clamp_max": minimum,
    "isnan": lambda x: x.apply("ne", x),
    **dict.fromkeys(("sign", "sgn"), lambda x: _gt(x, 0) - _lt(x, 0)),
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda x: x.apply("eq", 0)),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: truth(a) * truth(b)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: maximum(truth(a), truth(b))),
    "relu": lambda x: maximum(x, 0),
    "leaky_relu": lambda x, negative_slope=0.01: _where(_gt(x, 0), x, x * negative_slope),
    "sigmoid": lambda x: 1 / (1 + _exp(x * -1)),
    "silu": lambda x: x / (1 + _exp(x * -1)),
    "mish": lambda x: x * _tanh(_softplus(x)),
    "gelu": _gelu,
    "elu": _elu,
    "softplus": _softplus,
    # The regressor of a deep network needs the derivatives of its activations.
    "tanh_backward": lambda slope, y: slope * (1 - y * y),
    "sigmoid_backward": lambda slope, y: slope * y * (1 - y),
}
