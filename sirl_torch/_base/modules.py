"""Calling a user's module without changing it."""

import copy
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from sirl_torch._base.checks import as_tensor
from sirl_torch._base.errors import InputError


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Dropout and batch statistics would make V differ between the two ends of a window."""
    training = [part for part in module.modules() if part.training]
    for part in training:
        vars(part)["training"] = False
    try:
        yield
    finally:
        for part in training:
            vars(part)["training"] = True


def mismatched(module: nn.Module, like: Tensor) -> dict[str, Tensor]:
    """Its weights and buffers of another dtype or device, converted. Gradients flow back."""
    return {
        name: tensor.to(like)
        for name, tensor in itertools.chain(module.named_parameters(), module.named_buffers())
        if tensor.is_floating_point() and (tensor.dtype, tensor.device) != (like.dtype, like.device)
    }


class Converted(nn.Module):
    """`module` in the dtype of its argument, and in evaluation mode."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, x: Tensor) -> Tensor:
        with evaluating(self.module):
            if converted := mismatched(self.module, x):
                return functional_call(self.module, converted, (x,))
            return self.module(x)


class Calling(nn.Module):
    """A plain function, where a module is needed."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)


def tensor_options(module: torch.nn.Module | None) -> Tensor:
    """An empty tensor with the module's dtype and device: float64 on the CPU if it has none."""
    tensors = [] if module is None else [*module.parameters(), *module.buffers()]
    floating = [tensor for tensor in tensors if tensor.is_floating_point()]
    return floating[0].new_empty(0) if floating else torch.empty(0, dtype=torch.float64)


def checked_call(
    key: str, label: str, function: Callable[..., Any], shape: tuple[int, ...], *arguments: Tensor
) -> Tensor:
    """Call a user's function on a batch, and explain a failure or a wrong result."""
    given = " and ".join(str(tuple(argument.shape)) for argument in arguments)
    try:
        value = function(*arguments)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            key,
            f"{label} failed on shape {given} ({type(error).__name__}: {error}); it must take any "
            "leading axes, so index with x[..., i] and stack on the last axis",
        ) from error
    if not isinstance(value, Tensor) or value.shape != shape:
        got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise InputError(
            key, f"{label} on shape {given}: expected a tensor of shape {shape}, got {got}"
        )
    if value.dtype != arguments[0].dtype:
        raise InputError(
            key, f"{label} turns {arguments[0].dtype} into {value.dtype}; keep the input's dtype"
        )
    if not value.is_meta and not bool(value.isfinite().all()):
        raise InputError(key, f"{label} gives NaN or infinity in the region; check its formulas")
    return value


def moved(module: Any, like: Tensor) -> Any:
    """The module on the problem's dtype and device. The caller's own is never changed."""
    tensors = [t for t in (*module.parameters(), *module.buffers()) if t.is_floating_point()]
    if all((t.dtype, t.device) == (like.dtype, like.device) for t in tensors):
        return module
    return copy.deepcopy(module).to(like)


class AcceptsArrays(nn.Module):
    """A tensor of any dtype gives a tensor of that dtype; an array or a list gives an array."""

    def __call__(self, x: Any, *others: Any, **options: Any) -> Any:
        own = next(self.parameters(), None)
        if own is None or others or options or (isinstance(x, Tensor) and x.dtype == own.dtype):
            return super().__call__(x, *others, **options)
        if isinstance(x, Tensor):
            output = super().__call__(x.to(own.dtype))
            return output.to(x.dtype) if x.is_floating_point() else output
        with torch.no_grad():
            return super().__call__(as_tensor("x", x, finite=False).to(own)).cpu().numpy()
