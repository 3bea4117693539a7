"""Recording what a function of tensors does to each single number. It uses private parts of torch.

The function runs as usual, and torch reports each of its operations to a recorder. The recorder
keeps a *shadow* for every tensor: a tensor of integers of the same shape, whose entries are the
indices of the nodes that compute the real one's entries. There are three kinds of operation.

- One that only moves entries, such as a slice or `cat`, is run on the shadows as it is, and adds no
  node. The shadow of a view is then a view too, so a write in place reaches all who should see it.
- One that depends on constants alone is not recorded. Its result becomes constants.
- One that computes is run again on NumPy arrays of `Number`s, which adds its nodes to the graph.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from sirl_torch._base.errors import Untraceable
from sirl_torch._base.layers import PlainReLUs
from sirl_torch._compiler.scalars import (
    ELEMENTWISE,
    Graph,
    Node,
    Number,
    Operand,
    maximum,
    minimum,
    truth,
)

# An operator of torch takes tensors, lists of them, numbers, dtypes and more.
Args = Sequence[Any]
Kwargs = dict[str, Any]
Result = Tensor | Sequence[Tensor]

# Torch tags so the operators that read a tensor's value into Python, or draw random numbers.
_UNREPEATABLE = {torch.Tag.data_dependent_output, torch.Tag.nondeterministic_seeded}

# These methods hand a tensor's values to code that the recorder cannot see.
_EXITS_FROM_TORCH = ("numpy", "__array__", "tolist", "__dlpack__")

# These operators only move entries.
_MOVES = {
    *("view", "_unsafe_view", "expand", "permute", "transpose", "t", "squeeze", "unsqueeze"),
    *("select", "slice", "unbind", "split", "split_with_sizes", "diagonal", "unfold", "alias"),
    *("detach", "clone", "cat", "stack", "flip", "roll", "repeat", "copy", "fill", "zero"),
    *("constant_pad_nd", "diag_embed", "tril", "triu", "gather", "index_select", "index"),
    *("index_put", "index_copy", "slice_backward", "select_backward"),
}
# Some of them take indices, in the argument at this position.
_INDEX_ARGUMENT = {"gather": 2, "index_select": 2, "index": 1, "index_put": 1, "index_copy": 2}

# Each of these reduces a row of numbers to one.
_REDUCTIONS: dict[str, Callable[..., Operand]] = {
    "sum": sum,
    "mean": lambda row: sum(row) / len(row),
    "prod": lambda row: reduce(operator.mul, row),
    "amax": lambda row: reduce(maximum, row),
    "amin": lambda row: reduce(minimum, row),
    "any": lambda row: reduce(maximum, map(truth, row)),
    "all": lambda row: reduce(minimum, map(truth, row)),
}

# A product with a frozen matrix of more entries than this is one node, which C runs as a loop.
_LARGEST_UNROLLED_MATRIX = 16


@dataclass(frozen=True)
class Tape:
    """The recording of one call of a function.

    Attributes:
        graph: Its nodes. The `source` of a load counts through the arguments, and then `read`.
        read: The tensors that it reads besides its arguments, such as a plant's parameters.
        outputs: The shadow of each output.
        stops_gradients: Whether the function detaches a tensor, which the nodes do not show.
    """

    graph: Graph
    read: list[Tensor]
    outputs: list[Tensor]
    stops_gradients: bool = False


def record(
    function: Callable[..., Sequence[Tensor]],
    arguments: Sequence[Tensor],
    max_nodes: float,
    *,
    frozen: bool = False,
) -> Tape:
    """The tape of `function(*arguments)`.

    Args:
        function: From tensors to a sequence of tensors.
        arguments: Examples. The tape holds for any others of the same shapes.
        max_nodes: The size of the graph beyond which `TooLarge` is raised.
        frozen: Whether the other tensors that the function reads are taken as constants. If not,
            those of floats are loaded at each run, so that they may change.
    """
    arguments = [argument.clone(memory_format=torch.contiguous_format) for argument in arguments]
    recorder = _Recorder(arguments, max_nodes, frozen)
    with _RefuseExitsFromTorch() as watcher, PlainReLUs(), recorder:
        outputs = function(*arguments)
    output_shadows = [recorder.shadow_of(output) for output in outputs]
    read = recorder.loaded[len(arguments) :]
    return Tape(recorder.graph, read, output_shadows, watcher.saw_detach)


class _RefuseExitsFromTorch(TorchFunctionMode):
    """A context in which no tensor may be turned into an array or a list.

    Values that leave torch come back as constants, which a check at one point may not show.
    """

    saw_detach = False

    def __torch_function__(
        self, func: Callable, types: Iterable[type], args: Args = (), kwargs: Kwargs | None = None
    ) -> object:
        if getattr(func, "__name__", "") in _EXITS_FROM_TORCH:
            raise Untraceable(f"part of it runs outside torch ({func.__name__})")
        self.saw_detach |= getattr(func, "__name__", "") in ("detach", "detach_")
        return func(*args, **(kwargs or {}))


class _Shadowed(NamedTuple):
    """A tensor with its shadow. Holding the tensor keeps Python from giving its id to another."""

    tensor: Tensor
    shadow: Tensor


class _Recorder(TorchDispatchMode):
    """A context in which each operation of torch is run, and also added to `graph`.

    Attributes:
        graph: The nodes so far.
        loaded: The tensors that its loads refer to, of which the arguments are the first.
    """

    def __init__(self, arguments: Sequence[Tensor], max_nodes: float, frozen: bool) -> None:
        super().__init__()
        self.graph = Graph(max_nodes)
        self.loaded: list[Tensor] = []
        self._frozen = frozen
        self._shadowed: dict[int, _Shadowed] = {}  # by the tensor's id

        # Node 0 is the constant 0, so an operator that fills a shadow with zeros is right as it is.
        self.graph.number(0)
        for argument in arguments:
            self._set_shadow(argument, self._shadow_of_loads(argument))

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # The default would import torch's own compiler, which takes a second.
        return False

    def __torch_dispatch__(
        self, func: OpOverload, types: Iterable[type], args: Args = (), kwargs: Kwargs | None = None
    ) -> Result:
        """Run one operator, and give its result a shadow. Torch calls this for every operator."""
        kwargs = kwargs or {}
        if _UNREPEATABLE & set(func.tags):
            raise Untraceable(f"it draws random numbers or branches on a tensor's value ({func})")
        if func._schema.is_mutable and not self._is_temporary(args[0]):
            raise Untraceable(f"it changes a tensor of its own in place ({func})")

        result = func(*args, **kwargs)
        # The recorder calls `tolist` itself, which `_RefuseExitsFromTorch` must not see.
        with torch._C.DisableTorchFunction():
            self._set_shadow(result, self._shadow_of_result(func, args, kwargs, result))
        return result

    # The three kinds of operation

    def _shadow_of_result(
        self, func: OpOverload, args: Args, kwargs: Kwargs, result: Any
    ) -> Result:
        # An operator that works in place, such as `add_`, follows the rule of the plain one.
        name = func.overloadpacket.__name__.removesuffix("_")
        tensors = _tensors_in(args)

        # Such operators as `zeros`, `new_ones` and `full_like` take at most a shape from a tensor.
        if not tensors or name.startswith(("new_", "lift_")) or name.endswith("_like"):
            return self._shadow_of_constants(result)

        varying = [tensor for tensor in tensors if not self._is_constant(tensor)]
        if varying:
            _refuse_integers_and_rounding(name, varying, result)
        if name in _MOVES:
            return self._move(func, name, args, kwargs)

        if not varying and isinstance(result, Tensor):
            shadow = self._shadow_of_constants(result)
        else:
            numbers = self._compute(name, args, kwargs, result)
            shadow = self._shadow_of_values(np.ravel(numbers), result.shape)
        if func._schema.is_mutable:
            # Writing into the old shadow changes the shadows of its views too.
            return self.shadow_of(args[0]).copy_(shadow)
        return shadow

    def _move(self, func: OpOverload, name: str, args: Args, kwargs: Kwargs) -> Result:
        """Run an operator that only moves entries on the shadows of its arguments."""
        shadow_args = self._with_shadows(args)

        # Indices say where entries go, so they stay as they are, and must be the same in every run.
        if name in _INDEX_ARGUMENT:
            position = _INDEX_ARGUMENT[name]
            indices = args[position]
            if not all(self._is_constant(tensor) for tensor in _tensors_in(indices)):
                raise Untraceable(f"it branches on a tensor's value ({func})")
            shadow_args[position] = indices

        # A shadow is filled or padded with the index of the value's node.
        if name in ("fill", "constant_pad_nd") and isinstance(args[-1], int | float):
            shadow_args[-1] = self.graph.number(args[-1]).index

        if name == "index_put" and _optional_argument(args, 3, default=False):
            raise Untraceable("the compiler lacks an index_put that accumulates")

        # Whether a view is possible depends on strides, in which a shadow may differ.
        if name in ("view", "_unsafe_view"):
            return torch.reshape(*shadow_args)
        return func(*shadow_args, **kwargs)

    def _compute(self, name: str, args: Args, kwargs: Kwargs, result: Tensor) -> np.ndarray:
        """Run an operator that computes on arrays of `Number`s, and return those of its result."""
        if name in ELEMENTWISE and "decimals" not in kwargs and "out" not in kwargs:
            if name == "add" and result.dtype == torch.bool:
                name = "logical_or"
            operands = [self._as_operand(argument) for argument in args]
            return _for_each_entry(partial(ELEMENTWISE[name], **kwargs), operands)

        if name == "_to_copy":  # a change of dtype
            numbers = self._numbers_of(args[0])
            return numbers if result.is_floating_point() else _for_each_entry(truth, [numbers])

        if name in ("mm", "bmm", "mv", "dot"):
            return self._matrix_product(*args)

        if name == "addmm" and not kwargs:
            bias, left, right = args
            return self._numbers_of(bias) + self._matrix_product(left, right)

        if name == "cumsum":
            tensor, axis = args
            return np.cumsum(self._numbers_of(tensor), axis)

        if name == "linalg_cross":
            left, right = args
            axis = kwargs.get("dim", -1)
            return np.cross(self._numbers_of(left), self._numbers_of(right), axis=axis)

        if name == "linalg_vector_norm" and _optional_argument(args, 1, default=2) == 2:
            rows = self._rows_to_reduce(args[0], axes=_optional_argument(args, 2))
            return np.array([(row @ row).apply("sqrt") for row in rows])

        if name in _REDUCTIONS:
            rows = self._rows_to_reduce(args[0], axes=_optional_argument(args, 1))
            return np.array([_REDUCTIONS[name](row) for row in rows])

        raise Untraceable(f"the compiler lacks torch's {name}")

    def _matrix_product(self, left: Tensor, right: Tensor) -> np.ndarray:
        is_large_matrix = right.ndim == 2 and right.numel() > _LARGEST_UNROLLED_MATRIX
        if self._frozen and is_large_matrix and self._is_constant(right):
            matrix = np.array(right.tolist())
            return np.array([self.graph.product(row, matrix) for row in self._numbers_of(left)])
        return self._numbers_of(left) @ self._numbers_of(right)

    def _rows_to_reduce(self, tensor: Tensor, axes: int | Sequence[int] | None) -> np.ndarray:
        """The tensor's numbers as a matrix, in which a reduction over `axes` joins each row."""
        numbers = np.atleast_1d(self._numbers_of(tensor))
        if isinstance(axes, int):
            axes = [axes]
        elif not axes:
            axes = range(numbers.ndim)
        numbers = np.moveaxis(numbers, axes, range(-len(axes), 0))
        row_length = int(np.prod(numbers.shape[-len(axes) :]))
        return numbers.reshape(-1, row_length)

    # From tensors to shadows and numbers, and back

    def shadow_of(self, tensor: Tensor) -> Tensor:
        """The shadow of a tensor. One that has none yet comes from outside the function."""
        if id(tensor) not in self._shadowed:
            if tensor.is_floating_point() and not self._frozen:
                shadow = self._shadow_of_loads(tensor)
            else:
                shadow = self._shadow_of_constants(tensor)
            self._set_shadow(tensor, shadow)
        return self._shadowed[id(tensor)].shadow

    def _set_shadow(self, result: Result, shadow: Any) -> None:
        """Note the shadow of a tensor, or the shadows of a sequence of tensors."""
        if isinstance(result, Tensor):
            self._shadowed[id(result)] = _Shadowed(result, shadow)
            return
        for tensor, its_shadow in zip(result, shadow, strict=True):
            self._set_shadow(tensor, its_shadow)

    def _shadow_of_loads(self, tensor: Tensor) -> Tensor:
        """A shadow whose nodes read the tensor's memory each time that the tape is run."""
        source = len(self.loaded)
        self.loaded.append(tensor)

        loads = [
            self.graph.add(Node("load", source=source, offset=offset))
            for offset in offsets_of(tensor)
        ]
        return self._shadow_of_values(loads, tensor.shape)

    def _shadow_of_constants(self, tensor: Tensor) -> Tensor:
        """A shadow whose nodes are the values that the tensor has now."""
        return self._shadow_of_values(tensor.flatten().tolist(), tensor.shape)

    def _shadow_of_values(self, values: Iterable[Operand], shape: torch.Size) -> Tensor:
        indices = [self.graph.number(value).index for value in values]
        return torch.tensor(indices, dtype=torch.long).view(shape)

    def _with_shadows(self, argument: Any) -> Any:
        """An argument of an operator, or a list of them, with its shadow in each tensor's place."""
        if isinstance(argument, list | tuple):
            return [self._with_shadows(item) for item in argument]
        if isinstance(argument, Tensor):
            return self.shadow_of(argument)
        return argument

    def _numbers_of(self, tensor: Tensor) -> np.ndarray:
        """An array of the tensor's shape, which holds the `Number` of each entry."""
        shadow = self.shadow_of(tensor)
        all_numbers = self.graph.numbers
        numbers = np.empty(shadow.numel(), dtype=object)
        numbers[:] = [all_numbers[index] for index in shadow.flatten().tolist()]
        return numbers.reshape(shadow.shape)

    def _as_operand(
        self, argument: Tensor | float | str | None
    ) -> np.ndarray | Number | str | None:
        """An argument of an elementwise operator, in the form that the operator's rule takes."""
        if isinstance(argument, Tensor):
            return self._numbers_of(argument)
        if isinstance(argument, int | float):
            return self.graph.number(argument)
        return argument

    def _is_constant(self, tensor: Tensor) -> bool:
        indices = self.shadow_of(tensor).flatten().tolist()
        return all(self.graph.numbers[index].constant is not None for index in indices)

    def _is_temporary(self, tensor: Tensor) -> bool:
        """Whether the tensor was made in this call, and is no view of one that outlives it."""
        address = tensor.untyped_storage().data_ptr()
        is_loaded = any(address == other.untyped_storage().data_ptr() for other in self.loaded)
        return id(tensor) in self._shadowed and not is_loaded


def offsets_of(tensor: Tensor) -> list[int]:
    """Where each entry lies in memory: that at (i, j, ...) at i stride_0 + j stride_1 + ..."""
    offsets = np.zeros((), dtype=np.int64)
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        offsets = offsets[..., None] + stride * np.arange(size)
    return offsets.ravel().tolist()


def _refuse_integers_and_rounding(name: str, varying: list[Tensor], result: Result) -> None:
    """Refuse a result that nodes cannot hold: they are real numbers, and none is rounded."""
    for output in _tensors_in(result):
        if not (output.is_floating_point() or output.dtype == torch.bool):
            raise Untraceable(f"the compiler lacks arithmetic in {output.dtype}")

        is_half_precision = output.itemsize == 2
        is_narrower = any(
            tensor.is_floating_point() and tensor.itemsize > output.itemsize for tensor in varying
        )
        # A comparison of floats gives booleans exactly. A copy into booleans would have to round.
        is_comparison = output.dtype == torch.bool and name not in _MOVES
        if is_half_precision or (is_narrower and not is_comparison):
            raise Untraceable(f"the compiler lacks the rounding to {output.dtype}")


def _for_each_entry(rule: Callable[..., Number], operands: Sequence[object]) -> np.ndarray:
    """Apply a rule to the entries of the operands, which are broadcast against each other."""
    return np.frompyfunc(rule, len(operands), 1)(*operands)


def _optional_argument(args: Args, position: int, default: object = None) -> Any:
    """An operator's argument, which torch leaves out if it and all after it are the defaults."""
    return args[position] if position < len(args) else default


def _tensors_in(value: object) -> list[Tensor]:
    """All tensors in an argument or a result, which may be a nest of lists."""
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in _tensors_in(item)]
    return []
