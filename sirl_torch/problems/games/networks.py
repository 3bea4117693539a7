"""The networks of a game: one critic for each player, and an actor with further heads."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.modules import AcceptsArrays
from sirl_torch._base.storable import Storable
from sirl_torch.core.networks import Actor
from sirl_torch.nn.deep import MLPActor


class Copies(nn.Module):
    """Networks of one build. With `each`, their outputs are stacked on a first axis."""

    def __init__(self, members: Sequence[nn.Module]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)

    def stacked(self, x: Tensor) -> Tensor:
        return torch.stack([member(x) for member in self.members])


class Critics(Copies):
    """As one critic, it is the players' sum."""

    def forward(self, x: Tensor, each: bool = False) -> Tensor:
        return self.stacked(x) if each else self.stacked(x).sum(0)


class Heads(Copies):
    """The first is the actor. The others say, for each input, what it does to another player."""

    def forward(self, x: Tensor, each: bool = False) -> Tensor:
        return self.stacked(x) if each else self.members[0](x)


def members(network: Any) -> list[Any]:
    return list(network.members) if isinstance(network, Copies) else [network]


class Selected(Storable, AcceptsArrays):
    """Some outputs of any network."""

    def __init__(self, network: nn.Module, outputs: Sequence[int]) -> None:
        super().__init__()
        self.network, self.outputs = network, list(outputs)
        self.arguments = {"network": network, "outputs": self.outputs}

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)[..., self.outputs]


def selected(actor: nn.Module, outputs: Sequence[int]) -> nn.Module:
    """A copy with these outputs alone. A built-in actor stays of its class."""
    own: Any = copy.deepcopy(actor)
    if type(actor) not in (Actor, MLPActor):
        return Selected(own, outputs)
    own.weights = nn.Parameter(own.weights.detach()[:, list(outputs)])
    own.arguments["n_inputs"] = len(outputs)
    if isinstance(own, MLPActor):
        own.scale = own.scale[list(outputs)]
    return own
