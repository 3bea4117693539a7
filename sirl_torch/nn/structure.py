"""What can be told of a network from how it is built."""

from torch import nn

from sirl_torch.core.bases import Polynomial
from sirl_torch.core.networks import Actor
from sirl_torch.nn.combinators import Projected


def is_linear(actor: nn.Module) -> bool:
    """Whether an actor is linear in the state, by construction."""
    actor = getattr(actor, "members", [actor])[0]  # of a game's heads
    basis = actor.basis if isinstance(actor, Actor) else None
    basis = basis.basis if isinstance(basis, Projected) else basis
    return isinstance(basis, Polynomial) and all(sum(row) == 1 for row in basis.exponents)
