"""The networks of a game: one critic for each player, and an actor with further outputs."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.layers import copy_of
from sirl_torch._base.modules import AcceptsArrays
from sirl_torch._base.storable import Storable
from sirl_torch.core.networks import Actor
from sirl_torch.nn.deep import MLPActor


class Copies(nn.Module):
    """Networks of one build. Called with `each=True`, it stacks their outputs on a first axis."""

    def __init__(self, members: Sequence[nn.Module]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)

    def stacked(self, x: Tensor) -> Tensor:
        return torch.stack([member(x) for member in self.members])


class Critics(Copies):
    """The players' critics. Called as one critic, it gives their sum."""

    def forward(self, x: Tensor, each: bool = False) -> Tensor:
        values = self.stacked(x)
        return values if each else values.sum(0)


class Heads(Copies):
    """The actor, and then heads that say what each input does to the other players' values.

    Called as one actor, it gives the first of them.
    """

    def forward(self, x: Tensor, each: bool = False) -> Tensor:
        return self.stacked(x) if each else self.members[0](x)


def members(network: Any) -> list[Any]:
    """The modules inside `Critics` or `Heads`. Any other network or function stands alone."""
    if isinstance(network, Copies):
        return list(network.members)
    return [network]


class Selected(Storable, AcceptsArrays):
    """Some outputs of any network."""

    def __init__(self, network: nn.Module, outputs: Sequence[int]) -> None:
        super().__init__()
        self.network = network
        self.outputs = list(outputs)
        self.arguments = {"network": network, "outputs": self.outputs}

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)[..., self.outputs]


def selected(actor: nn.Module, outputs: Sequence[int]) -> nn.Module:
    """A copy of the actor with these outputs alone, such as the controls without the disturbances.

    A built-in actor stays of its class, so that it still prints its formulas.
    """
    actor = copy_of(actor)
    outputs = list(outputs)
    if type(actor) is MLPActor:
        actor.scale = actor.scale[outputs]
    elif type(actor) is not Actor:
        return Selected(actor, outputs)
    actor.weights = nn.Parameter(actor.weights.detach()[:, outputs])
    actor.arguments["n_inputs"] = len(outputs)
    return actor
