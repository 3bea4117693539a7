"""What a function of tensors does to each single number. It uses private parts of torch.

Beside each tensor runs a shadow of the same shape, which holds the numbers of its nodes. An
operation that only moves entries is run on the shadows as it is, so views share theirs too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from sirl_torch._base.errors import Untraceable
from sirl_torch._compiler.scalars import ELEMENTWISE, Graph, maximum, minimum, truth

_DATA_DEPENDENT = {torch.Tag.data_dependent_output, torch.Tag.nondeterministic_seeded}
_SMALL = 16  # entries of a constant matrix, up to which its product is written out
_MOVES = {
    *("view", "_unsafe_view", "expand", "permute", "transpose", "t", "squeeze", "unsqueeze"),
    *("select", "slice", "unbind", "split", "split_with_sizes", "diagonal", "unfold", "alias"),
    *("detach", "clone", "cat", "stack", "flip", "roll", "repeat", "copy", "fill", "zero"),
    *("constant_pad_nd", "diag_embed", "tril", "triu", "gather", "index_select", "index"),
    *("index_put", "index_copy"),
}
# The position of the argument that holds indices, which must be constants.
_INDICES = {"gather": 2, "index_select": 2, "index": 1, "index_put": 1, "index_copy": 2}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": sum,
    "mean": lambda row: sum(row) / len(row),
    "prod": lambda row: reduce(lambda a, b: a * b, row),
    "amax": lambda row: reduce(maximum, row),
    "amin": lambda row: reduce(minimum, row),
    "any": lambda row: reduce(maximum, map(truth, row)),
    "all": lambda row: reduce(minimum, map(truth, row)),
}


@dataclass(frozen=True)
class Tape:
    """Loads name a tensor among the arguments and then `read`, and an offset into it."""

    graph: Graph
    read: list[Tensor]
    outputs: list[Tensor]  # shadows


def _each(value: Any, change: Callable[[Tensor], Any]) -> Any:
    if isinstance(value, list | tuple):
        return [_each(item, change) for item in value]
    return change(value) if isinstance(value, Tensor) else value


class _Recorder(TorchDispatchMode):
    def __init__(self, arguments: Sequence[Tensor], most: float, frozen: bool) -> None:
        super().__init__()
        self.frozen = frozen
        self.graph, self.loaded = Graph(most), list[Tensor]()
        self.shadows: dict[int, tuple[Tensor, Tensor]] = {}  # the tensor too, so its id stays taken
        self.graph.number(0)  # node 0, so that padding and zeroing a shadow mean the same
        for argument in arguments:
            self.remember(argument, self._loads(argument))

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default would import torch's compiler, which takes a second

    def remember(self, tensor: Any, shadow: Any) -> None:
        if isinstance(tensor, Tensor):
            self.shadows[id(tensor)] = tensor, shadow
            return
        for one, other in zip(tensor, shadow, strict=True):
            self.remember(one, other)

    def shadow(self, tensor: Tensor) -> Tensor:
        """A tensor of floats that the function reads stays an input, so that it may change."""
        if id(tensor) not in self.shadows:
            read = tensor.is_floating_point() and not self.frozen
            self.remember(tensor, self._loads(tensor) if read else self._constants(tensor))
        return self.shadows[id(tensor)][1]

    def _loads(self, tensor: Tensor) -> Tensor:
        self.loaded.append(tensor)
        offsets = np.zeros((), dtype=np.int64)
        for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
            offsets = offsets[..., None] + stride * np.arange(size)
        number = len(self.loaded) - 1
        nodes = [self.graph.node("load", number, at) for at in offsets.ravel().tolist()]
        return self._packed(nodes, tensor)

    def _constants(self, tensor: Tensor) -> Tensor:
        return self._packed(tensor.flatten().tolist(), tensor)

    def _packed(self, values: Any, like: Tensor) -> Tensor:
        nodes = [self.graph.number(value).index for value in values]
        return torch.tensor(nodes, dtype=torch.long).view(like.shape)

    def _numbers(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return self.graph.number(value) if isinstance(value, int | float) else value
        shadow, values = self.shadow(value), self.graph.values
        numbers = np.empty(shadow.numel(), dtype=object)
        numbers[:] = [values[i] for i in shadow.flatten().tolist()]
        return numbers.reshape(shadow.shape)

    def _is_constant(self, tensor: Tensor) -> bool:
        nodes = self.graph.nodes
        return all(nodes[i][0] == "constant" for i in self.shadow(tensor).flatten().tolist())

    def _is_own(self, tensor: Tensor) -> bool:
        """Whether it was made in this call, and is no view of what outlives that."""
        place = tensor.untyped_storage().data_ptr()
        lasting = any(place == own.untyped_storage().data_ptr() for own in self.loaded)
        return id(tensor) in self.shadows and not lasting

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__.removesuffix("_")
        if _DATA_DEPENDENT & set(func.tags):
            raise Untraceable(f"it draws random numbers or branches on a tensor's value ({func})")
        if func._schema.is_mutable and not self._is_own(args[0]):
            raise Untraceable(f"it changes a tensor of its own in place ({func})")
        made = func(*args, **kwargs)
        with torch._C.DisableTorchFunction():
            self._follow(func, name, args, kwargs, made)
        return made

    def _follow(self, func: Any, name: str, args: Any, kwargs: Any, made: Any) -> None:
        fresh = name.startswith(("new_", "lift_")) or name.endswith("_like") or not _tensors(args)
        if not fresh and (varying := [t for t in _tensors(args) if not self._is_constant(t)]):
            _refuse_other_arithmetic(name, varying, made)
        if name in _MOVES:
            shadow = self._moved(func, name, list(args), kwargs)
        elif fresh or (not func._schema.is_mutable and self._is_fixed(args, made)):
            shadow = self._constants(made)
        else:
            shadow = self._packed(np.ravel(self._computed(name, args, kwargs, made)), made)
            if func._schema.is_mutable:
                shadow = self.shadow(args[0]).copy_(shadow)
        self.remember(made, shadow)

    def _moved(self, func: Any, name: str, args: list[Any], kwargs: Any) -> Any:
        shadows = _each(args, self.shadow)
        if (at := _INDICES.get(name)) is not None:
            if not all(map(self._is_constant, _tensors(args[at]))):
                raise Untraceable(f"it branches on a tensor's value ({func})")
            shadows[at] = args[at]
        if name in ("fill", "constant_pad_nd") and isinstance(args[-1], int | float):
            shadows[-1] = self.graph.number(args[-1]).index
        if name == "index_put" and args[3:] == [True]:
            raise Untraceable("the compiler lacks an index_put that accumulates")
        # Whether a view is possible depends on strides, in which a shadow may differ.
        return torch.reshape(*shadows) if "view" in name else func(*shadows, **kwargs)

    def _computed(self, name: str, args: Any, kwargs: Any, made: Any) -> Any:
        if self._is_fixed(args, made):
            return made.flatten().tolist()
        if name in ELEMENTWISE and not {"decimals", "out"} & kwargs.keys():
            operands = [self._numbers(value) for value in args]
            name = "logical_or" if name == "add" and made.dtype == torch.bool else name
            return np.frompyfunc(partial(ELEMENTWISE[name], **kwargs), len(args), 1)(*operands)
        if name == "_to_copy":
            x = self._numbers(args[0])
            return x if made.is_floating_point() else np.frompyfunc(truth, 1, 1)(x)
        if name in ("mm", "bmm", "mv", "dot"):
            return self._product(*args)
        if name == "addmm" and not kwargs:
            return self._numbers(args[0]) + self._product(*args[1:])
        if name == "cumsum":
            return np.cumsum(self._numbers(args[0]), args[1])
        if name == "linalg_cross":
            return np.cross(
                self._numbers(args[0]), self._numbers(args[1]), axis=kwargs.get("dim", -1)
            )
        if name == "linalg_vector_norm" and args[1:2] in ((), (2,)):
            rows = self._rows(args[0], args[2] if len(args) > 2 else None)
            return [(row @ row).apply("sqrt") for row in rows]
        if name in _REDUCTIONS:
            return [_REDUCTIONS[name](row) for row in self._rows(*args[:2])]
        raise Untraceable(f"the compiler lacks torch's {name}")

    def _is_fixed(self, args: Any, made: Any) -> bool:
        return isinstance(made, Tensor) and all(map(self._is_constant, _tensors(args)))

    def _product(self, left: Tensor, right: Tensor) -> Any:
        if self.frozen and right.ndim == 2 and right.numel() > _SMALL and self._is_constant(right):
            matrix = np.array(right.tolist())
            return np.array([self.graph.product(row, matrix) for row in self._numbers(left)])
        return self._numbers(left) @ self._numbers(right)

    def _rows(self, tensor: Tensor, axes: Any = None) -> np.ndarray:
        """The entries that a reduction over `axes` joins, row by row."""
        x = np.atleast_1d(self._numbers(tensor))
        axes = [axes] if isinstance(axes, int) else axes or list(range(x.ndim))
        x = np.moveaxis(x, axes, range(-len(axes), 0))
        return x.reshape(-1, int(np.prod(x.shape[-len(axes) :])))


def _refuse_other_arithmetic(name: str, varying: list[Tensor], made: Any) -> None:
    """Every node is a real number, or 0 or 1 for a truth. Nothing is rounded between nodes."""
    for output in _tensors(made):
        if not (output.is_floating_point() or output.dtype == torch.bool):
            raise Untraceable(f"the compiler lacks arithmetic in {output.dtype}")
        wider = any(t.is_floating_point() and t.itemsize > output.itemsize for t in varying)
        if output.itemsize == 2 or (wider and (output.is_floating_point() or name in _MOVES)):
            raise Untraceable(f"the compiler lacks the rounding to {output.dtype}")


def _tensors(args: Any) -> list[Tensor]:
    found: list[Tensor] = []
    _each(args, found.append)
    return found


class _Escapes(TorchFunctionMode):
    """Values that leave torch come back as constants, which a check at one point may not show."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in ("numpy", "__array__", "tolist", "__dlpack__"):
            raise Untraceable(f"part of it runs outside torch ({func.__name__})")
        return func(*args, **(kwargs or {}))


def record(
    function: Callable[..., Sequence[Tensor]],
    arguments: Sequence[Tensor],
    most: float,
    *,
    frozen: bool = False,
) -> Tape:
    """The tape of `function(*arguments)`, of at most `most` nodes.

    With `frozen`, every other tensor that it reads is taken as a constant.
    """
    arguments = [argument.clone(memory_format=torch.contiguous_format) for argument in arguments]
    recorder = _Recorder(arguments, most, frozen)
    with _Escapes(), recorder:
        outputs = function(*arguments)
    shadows = [recorder.shadow(output) for output in outputs]
    return Tape(recorder.graph, recorder.loaded[len(arguments) :], shadows)
