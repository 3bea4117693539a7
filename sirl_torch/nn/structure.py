"""What can be told of a network from how it is built."""

from torch import nn

from sirl_torch.core.bases import Polynomial
from sirl_torch.core.networks import Actor
from sirl_torch.nn.combinators import Projected


def is_linear(actor: nn.Module) -> bool:
    """Whether an actor is mu(x) = -Kx by construction, whatever its weights are."""
    # The actor of a game holds several heads of one build, and the first is the policy.
    heads = getattr(actor, "members", [actor])
    policy = heads[0]
    if not isinstance(policy, Actor):
        return False
    basis = policy.basis
    if isinstance(basis, Projected):
        basis = basis.basis
    if not isinstance(basis, Polynomial):
        return False
    return all(sum(exponents) == 1 for exponents in basis.exponents)
