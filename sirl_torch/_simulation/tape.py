"""A record of the tensor operations that a function performs.

Recording takes milliseconds, where torch's tracers take seconds, so every run can afford it. The
record names the compiled build: a changed plant gives another record, and never meets a stale one.
Every tensor that the function reads becomes an input, so changed weights reuse the build.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from sirl_torch._base.errors import Untraceable

_DATA_DEPENDENT = {torch.Tag.data_dependent_output, torch.Tag.nondeterministic_seeded}


@dataclass(frozen=True)
class _Slot:
    number: int


@dataclass
class Tape:
    """`inputs` fills the first slots: the arguments, then the other tensors that were read."""

    inputs: list[tuple[_Slot, tuple[int, ...], str]]
    operations: list[tuple[str, Any, Any, list[_Slot]]]
    outputs: list[_Slot]

    def replay(self, values: Sequence[Tensor]) -> list[Tensor]:
        slots = {slot: value for (slot, *_), value in zip(self.inputs, values, strict=True)}
        for operation, args, kwargs, results in self.operations:
            args, kwargs = tree_map_only(_Slot, slots.__getitem__, (args, kwargs))
            made = attrgetter(operation)(torch.ops)(*args, **kwargs)
            slots.update(zip(results, _tensors(made), strict=True))
        return [slots[slot] for slot in self.outputs]


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


class _Recorder(TorchDispatchMode):
    def __init__(self, arguments: Sequence[Tensor]) -> None:
        super().__init__()
        self.tape = Tape([], [], [])
        self.slots: dict[int, _Slot] = {}
        self.alive: list[Tensor] = []  # so that no id is used twice
        self.read: list[Tensor] = []
        for argument in arguments:
            self.slot_of(argument)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default would import the compiler, which takes a second

    def new_slot(self, tensor: Tensor) -> _Slot:
        self.slots[id(tensor)] = _Slot(len(self.alive))
        self.alive.append(tensor)
        return self.slots[id(tensor)]

    def slot_of(self, tensor: Tensor) -> _Slot:
        if id(tensor) not in self.slots:
            self.tape.inputs.append((self.new_slot(tensor), tuple(tensor.shape), str(tensor.dtype)))
            self.read.append(tensor)
        return self.slots[id(tensor)]

    def note(self, operation: str, args: Any, kwargs: Any, made: Any) -> None:
        args, kwargs = tree_map_only(Tensor, self.slot_of, (args, kwargs))
        self.tape.operations.append(
            (operation, args, kwargs, [*map(self.new_slot, _tensors(made))])
        )

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        made = func(*args, **(kwargs or {}))
        if func is torch.ops.aten.lift_fresh.default:
            return made
        masked = any(t.dtype == torch.bool for t in _tensors(args[1:])) and "index." in str(func)
        if _DATA_DEPENDENT & set(func.tags) or masked:
            raise Untraceable(f"it draws random numbers or branches on a tensor's value ({func})")
        if func._schema.is_mutable and any(args[0] is tensor for tensor in self.read):
            raise Untraceable(f"it changes a tensor of its own in place ({func})")
        # Whether a view is possible depends on strides, which the compiler is free to change.
        name = "aten.reshape.default" if func is torch.ops.aten.view.default else str(func)
        self.note(name, args, kwargs or {}, made)
        return made


class _Escapes(TorchFunctionMode):
    """Values that leave torch come back as constants, which a check at one point may not show."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in ("numpy", "__array__", "tolist", "__dlpack__"):
            self.found = func.__name__
        return func(*args, **(kwargs or {}))

    found = ""


def record(
    function: Callable[..., Sequence[Tensor]], arguments: Sequence[Tensor]
) -> tuple[Tape, list[Tensor]]:
    """The tape of `function(*arguments)`, and the other tensors that it reads."""
    arguments = [argument.clone(memory_format=torch.contiguous_format) for argument in arguments]
    with _Escapes() as escapes, _Recorder(arguments) as recorder:
        outputs = function(*arguments)
    if escapes.found:
        raise Untraceable(f"part of it runs outside torch ({escapes.found})")
    recorder.tape.outputs = [recorder.slot_of(output) for output in outputs]
    return recorder.tape, recorder.read[len(arguments) :]
