"""Calling a user's module or function, in any dtype, without changing it.

A `reference` is a tensor that stands for its dtype and device. Its values are not used.
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from sirl_torch._base.checks import as_tensor
from sirl_torch._base.errors import InputError
from sirl_torch._base.layers import call_with, copy_of

SomeModule = TypeVar("SomeModule", bound=nn.Module)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Put a module in evaluation mode for a block, and then give each part its own mode back.

    Dropout and batch statistics would make V differ between the two ends of a window.
    """
    parts_in_training = [part for part in module.modules() if part.training]
    for part in parts_in_training:
        _set_training(part, False)
    try:
        yield
    finally:
        for part in parts_in_training:
            _set_training(part, True)


def _set_training(part: nn.Module, training: bool) -> None:
    attributes = part.__dict__
    if "training" in attributes:
        # This runs at every call of a network, and nn.Module's own __setattr__ is slow.
        attributes["training"] = training
    else:
        # A scripted module keeps its mode outside Python.
        part.training = training


def dtype_and_device_of(module: nn.Module | None) -> Tensor:
    """An empty tensor with the module's dtype and device: float64 on the CPU if it has none."""
    if module is not None:
        for tensor in itertools.chain(module.parameters(), module.buffers()):
            if tensor.is_floating_point():
                # A lazy layer's tensor has a dtype and a device, but none of the methods.
                return torch.empty(0, dtype=tensor.dtype, device=tensor.device)
    return torch.empty(0, dtype=torch.float64)


def _needs_conversion(tensor: Tensor, reference: Tensor) -> bool:
    if not tensor.is_floating_point():
        return False
    return tensor.dtype != reference.dtype or tensor.device != reference.device


def converted_tensors(module: nn.Module, reference: Tensor) -> dict[str, Tensor]:
    """Converted copies, by name, of the weights and buffers that have another dtype or device.

    Gradients flow back through the copies to the module's own tensors.
    """
    return {
        name: tensor.to(reference)
        for name, tensor in itertools.chain(module.named_parameters(), module.named_buffers())
        if _needs_conversion(tensor, reference)
    }


def with_dtype_and_device(module: SomeModule, reference: Tensor) -> SomeModule:
    """The module itself if it has the reference's dtype and device, or else a copy that has."""
    tensors = itertools.chain(module.parameters(), module.buffers())
    if any(_needs_conversion(tensor, reference) for tensor in tensors):
        return copy_of(module).to(reference)
    return module


class Converted(nn.Module):
    """A `module` that runs in the dtype and on the device of its argument, in evaluation mode."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, x: Tensor) -> Tensor:
        with evaluating(self.module):
            converted = converted_tensors(self.module, x)
            if converted:
                return call_with(self.module, converted, x)
            return self.module(x)


class FunctionModule(nn.Module):
    """A plain function as a module."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)


class AcceptsArrays(nn.Module):
    """A base for networks that users call on states of any type.

    A tensor of any floating-point dtype gives a tensor of that dtype. An array or a list gives an
    array.
    """

    def __call__(self, x: Any, *others: Any, **options: Any) -> Any:
        parameter = next(self.parameters(), None)
        if parameter is None or others or options:
            return super().__call__(x, *others, **options)

        if not isinstance(x, Tensor):
            with torch.no_grad():
                states = as_tensor("x", x, finite=False).to(parameter)
                return super().__call__(states).cpu().numpy()

        if x.dtype == parameter.dtype:
            return super().__call__(x)
        output = super().__call__(x.to(parameter.dtype))
        return output.to(x.dtype) if x.is_floating_point() else output


def checked_call(
    key: str,
    label: str,
    function: Callable[..., object],
    shape: tuple[int, ...],
    *arguments: Tensor,
) -> Tensor:
    """Call a user's function on a batch, and explain a failure or a wrong result.

    The result must be a finite tensor of this `shape`, with the first argument's dtype. An error
    names the setting `key`, and calls the function `label`.
    """
    given_shapes = " and ".join(str(tuple(argument.shape)) for argument in arguments)
    try:
        value = function(*arguments)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            key,
            f"{label} failed on shape {given_shapes} ({type(error).__name__}: {error}); it must "
            "take any leading axes, so index with x[..., i] and stack on the last axis",
        ) from error

    if not isinstance(value, Tensor) or value.shape != shape:
        got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise InputError(
            key, f"{label} on shape {given_shapes}: expected a tensor of shape {shape}, got {got}"
        )
    given_dtype = arguments[0].dtype
    if value.dtype != given_dtype:
        raise InputError(
            key, f"{label} turns {given_dtype} into {value.dtype}; keep the input's dtype"
        )
    if not value.is_meta and not bool(value.isfinite().all()):
        raise InputError(key, f"{label} gives NaN or infinity in the region; check its formulas")
    return value
