"""Trained networks as frozen bases."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.errors import InputError
from sirl_torch.control.framed import bare
from sirl_torch.core.bases import Basis, Polynomial
from sirl_torch.core.networks import Actor, Critic, OverBasis
from sirl_torch.core.region import Region
from sirl_torch.nn.bases import ModuleBasis
from sirl_torch.nn.combinators import Composed, Concatenated, Projected, whiten
from sirl_torch.nn.deep import MLPActor, MLPCritic, PositiveCritic
from sirl_torch.nn.presets import Pair


class LastHidden(nn.Module):
    """What `module` feeds to the last linear layer that it calls."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def last_call(self, x: Tensor) -> tuple[nn.Linear, Tensor]:
        calls: list[tuple[nn.Linear, Tensor]] = []
        layers = [layer for layer in self.module.modules() if isinstance(layer, nn.Linear)]
        hooks = [
            layer.register_forward_pre_hook(lambda own, given: calls.append((own, given[0])))
            for layer in layers
        ]
        try:
            self.module(x)
        finally:
            for hook in hooks:
                hook.remove()
        if not calls:
            raise InputError("networks", "one has no torch.nn.Linear layer; end it in one")
        return calls[-1]

    def forward(self, x: Tensor) -> Tensor:
        return self.last_call(x)[1]


def _last_layer(network: Any, x: Tensor) -> tuple[Basis, Tensor]:
    """The features before it, and its matrix."""
    if isinstance(network, MLPCritic | MLPActor | OverBasis):
        matrix = network.embedding() if isinstance(network, MLPCritic) else network.weights
        return network.basis.freeze(), matrix
    hidden = LastHidden(network.anchored.module if hasattr(network, "anchored") else network)
    layer, _ = hidden.last_call(x)
    return ModuleBasis(x.shape[-1], hidden), layer.weight.T


@torch.no_grad()
def learned_networks(
    critic: nn.Module, actor: nn.Module, region: Region, *, cutoff: float = 1e-5
) -> Pair:
    """Trained networks as frozen, whitened bases, with last layers that start where training ended.

    Each basis is the network's last hidden layer. If the critic's last layer has several outputs,
    its basis also has their pairwise products, so that it can hold a sum of squares.

    Args:
        critic: Any whose last layer is linear, or that sums the squares of such a layer.
        actor: Any whose last layer is linear.
        region: The box that sets the states' scales, in deviations from the set point.
        cutoff: As for `whiten`.

    Examples:
        >>> pair = sirl.learned_networks(*sirl.make_networks(problem, "mlp"), problem.region)
    """
    x = region.points()
    critic, actor = (copy.deepcopy(bare(network)).to(x).eval() for network in (critic, actor))
    features, matrix = _last_layer(critic, x)
    if matrix.shape[1] > 1 or isinstance(critic, MLPCritic | PositiveCritic):
        outputs = Projected(copy.deepcopy(features), matrix)
        products = Composed(Polynomial(outputs.n_features, 2, min_degree=2), outputs)
        features = Concatenated([products, features])
    targets = [(own(x) - own(0 * x[:1])).reshape(len(x), -1) for own in (critic, actor)]
    pair = (
        Critic(whiten(features, region, cutoff=cutoff)),
        Actor(whiten(_last_layer(actor, x)[0], region, cutoff=cutoff), targets[1].shape[1]),
    )
    for network, target in zip(pair, targets, strict=True):
        network.project(x, target)
        # Whitening drops a little of the network, and more at a larger cutoff.
        missed = (network(x).reshape_as(target) - target).abs().max()
        if missed > cutoff**0.25 * target.abs().max():
            raise InputError("networks", "one is not linear in its last layer; end it in nn.Linear")
    return pair
