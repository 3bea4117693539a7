"""ReLU networks with their corners rounded.

A Gauss-Newton step cannot see a corner that it is about to cross, and a unit that has gone flat on
all data never comes back. So a fit starts with round corners, and sharpens them in stages.
"""

from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

WIDTHS = 0.5, 0.2, 0.07, 0.02, 0.0  # for the usual first weights, whose sums are of size 1


class Rounded(TorchFunctionMode):
    """Inside it, max(z, 0) is (z + sqrt(z^2 + width^2)) / 2. `met` says whether one was called."""

    def __init__(self, width: float) -> None:
        super().__init__()
        self.width, self.met = width, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name not in ("relu", "leaky_relu") or not args:
            return func(*args, **kwargs)
        slope = [*args, kwargs.get("negative_slope", 0.01)][1] if name == "leaky_relu" else 0.0
        z, self.met = args[0], True
        return slope * z + (1 - slope) * (z + (z * z + self.width**2).sqrt()) / 2


def has_corners(networks: Iterable[nn.Module], x: Tensor) -> bool:
    with Rounded(1.0) as mode:
        for network in networks:
            network(x)
    return mode.met
