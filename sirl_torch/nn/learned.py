"""Trained networks as frozen bases.

The paper's tuning law is for networks that are linear in their weights. A trained deep network is
linear in its last layer. So what comes before that layer can serve as the basis phi.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sirl_torch._base.errors import InputError
from sirl_torch._base.layers import copy_of
from sirl_torch.control.framed import bare
from sirl_torch.core.bases import Basis, Polynomial
from sirl_torch.core.networks import Actor, Critic, OverBasis
from sirl_torch.core.region import Region
from sirl_torch.nn.bases import ModuleBasis
from sirl_torch.nn.combinators import Composed, Concatenated, Projected, whiten
from sirl_torch.nn.deep import AnchoredActor, MLPActor, MLPCritic, PositiveCritic, ScalarCritic
from sirl_torch.nn.presets import Pair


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
    critic = copy_of(bare(critic)).to(x).eval()
    actor = copy_of(bare(actor)).to(x).eval()

    critic_basis = whiten(_critic_features(critic, x), region, cutoff=cutoff)
    actor_basis = whiten(_last_layer(actor, x).features, region, cutoff=cutoff)

    values = _anchored_outputs(critic, x)
    inputs = _anchored_outputs(actor, x)
    new_critic = Critic(critic_basis)
    new_actor = Actor(actor_basis, n_inputs=inputs.shape[1])
    _fit_last_layer(new_critic, x, values, cutoff)
    _fit_last_layer(new_actor, x, inputs, cutoff)
    return new_critic, new_actor


class _LastLayer(NamedTuple):
    """The frozen features that enter a network's last layer, and its matrix (features, outputs)."""

    features: Basis
    matrix: Tensor


def _last_layer(network: nn.Module, x: Tensor) -> _LastLayer:
    """Split a network before its last layer. A user's module is run on the states x to find it."""
    if isinstance(network, MLPCritic):
        return _LastLayer(network.basis.freeze(), network.embedding())
    if isinstance(network, MLPActor | OverBasis):
        return _LastLayer(network.basis.freeze(), network.weights)
    if isinstance(network, PositiveCritic | ScalarCritic | AnchoredActor):
        network = network.anchored.module
    hidden = LastHidden(network)
    layer = hidden.last_call(x).layer
    return _LastLayer(ModuleBasis(x.shape[-1], hidden), layer.weight.T)


def _critic_features(critic: nn.Module, x: Tensor) -> Basis:
    """Features in which the critic is linear, also if it squares its last layer's outputs."""
    features, matrix = _last_layer(critic, x)
    n_outputs = matrix.shape[1]
    is_sum_of_squares = n_outputs > 1 or isinstance(critic, MLPCritic | PositiveCritic)
    if not is_sum_of_squares:
        return features
    outputs = Projected(copy_of(features), matrix)
    products = Composed(Polynomial(n_outputs, 2, min_degree=2), outputs)
    return Concatenated([products, features])


def _anchored_outputs(network: nn.Module, x: Tensor) -> Tensor:
    """network(x) - network(0), (N, outputs), at the states x, (N, n)."""
    origin = 0 * x[:1]
    return (network(x) - network(origin)).reshape(len(x), -1)


def _fit_last_layer(network: OverBasis, x: Tensor, target: Tensor, cutoff: float) -> None:
    """Set the weights so that the network gives `target` at x, or say that none do."""
    network.project(x, target)
    largest_error = (network(x).reshape_as(target) - target).abs().max()
    # Whitening drops a little of the network, and more at a larger cutoff.
    tolerance = cutoff**0.25 * target.abs().max()
    if largest_error > tolerance:
        raise InputError("networks", "one is not linear in its last layer; end it in nn.Linear")


class _LinearCall(NamedTuple):
    """A linear layer, and what it was given."""

    layer: nn.Linear
    features: Tensor


class LastHidden(nn.Module):
    """The last hidden layer of `module`: what it feeds to the last `nn.Linear` that it calls."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, x: Tensor) -> Tensor:
        return self.last_call(x).features

    def last_call(self, x: Tensor) -> _LinearCall:
        """Run the module and watch its linear layers, which it may call in any order."""
        calls: list[_LinearCall] = []

        def record(layer: nn.Linear, arguments: tuple[Tensor, ...]) -> None:
            calls.append(_LinearCall(layer, arguments[0]))

        layers = [layer for layer in self.module.modules() if isinstance(layer, nn.Linear)]
        hooks = [layer.register_forward_pre_hook(record) for layer in layers]
        try:
            self.module(x)
        finally:
            for hook in hooks:
                hook.remove()
        if not calls:
            raise InputError("networks", "one has no torch.nn.Linear layer; end it in one")
        return calls[-1]
