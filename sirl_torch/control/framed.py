"""Networks that take a state as users write it: in any type, and in the plant's coordinates."""

from typing import Any

from torch import Tensor, nn

from sirl_torch._base.modules import AcceptsArrays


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
