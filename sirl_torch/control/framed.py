"""Networks of deviations, called in the plant's own coordinates."""

from torch import Tensor, nn

from sirl_torch._base.modules import AcceptsArrays
from sirl_torch.control.controller import Controller


class Framed(AcceptsArrays):
    """A `network` that acts on deviations from `set_point`, called on the states themselves."""

    set_point: Tensor

    def __init__(self, network: nn.Module, set_point: Tensor) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("set_point", set_point)

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x - self.set_point)


def bare(module: nn.Module) -> nn.Module:
    """The network inside a result's critic or actor, which acts on deviations."""
    if isinstance(module, Framed | Controller):
        return module.network
    return module
