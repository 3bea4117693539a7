"""Calling a user's module without changing it."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torch import Tensor, nn
from torch.func import functional_call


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
