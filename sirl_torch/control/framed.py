"""Networks that take a state as users write it: in any type, and in the plant's coordinates."""

from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.checks import as_tensor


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


class Framed(AcceptsArrays):
    """A `network` on deviations from `set_point`, called in the plant's own coordinates."""

    set_point: Tensor

    def __init__(self, network: Any, set_point: Tensor) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("set_point", set_point)

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x - self.set_point)


def bare(module: nn.Module) -> nn.Module:
    """The network that acts on deviations from the set point."""
    return module.network if isinstance(module, Framed) else module
