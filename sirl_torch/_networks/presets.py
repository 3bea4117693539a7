"""Ready-made pairs of critic and actor."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.errors import InputError, choice
from sirl_torch._networks.arrays import bare
from sirl_torch._networks.bases import Basis, Polynomial
from sirl_torch._networks.combinators import Composed, Concatenated, Projected, whiten
from sirl_torch._networks.deep import MLPActor, MLPCritic
from sirl_torch._networks.generic_bases import (
    Chebyshev,
    FourierFeatures,
    Legendre,
    Periodic,
    RadialBasis,
)
from sirl_torch._networks.linear import Actor, Critic
from sirl_torch._problems.checker import checked_call
from sirl_torch._problems.problem import Problem
from sirl_torch._problems.region import Region

Pair = tuple[nn.Module, nn.Module]
# A preset's name, a (critic, actor) pair, or a function of (problem, seed=...) that makes one.
Networks = str | Pair | Callable[..., Pair]


def basis_networks(
    problem: Problem,
    critic_basis: Basis,
    actor_basis: Basis,
    *,
    critic_weights: Any = None,
    actor_weights: Any = None,
    whitened: bool = False,
    seed: int = 0,
) -> Pair:
    """Critic and actor over two bases, whitened over the region if asked.

    Args:
        problem: The problem.
        critic_basis: Of the value.
        actor_basis: Of the policy.
        critic_weights: (terms,); zero by default.
        actor_weights: (terms, m); zero by default.
        whitened: Whether to make the features orthonormal.
        seed: Unused; every maker of networks takes it.

    Examples:
        >>> bases = sirl.Polynomial(2, 2, min_degree=2), sirl.Polynomial(2, 1)
        >>> critic, actor = sirl.basis_networks(problem, *bases)
    """
    if whitened:
        region = problem.centred_region
        critic_basis, actor_basis = whiten(critic_basis, region), whiten(actor_basis, region)
    return (
        Critic(critic_basis, weights=critic_weights),
        Actor(actor_basis, problem.n_inputs, weights=actor_weights),
    )


def polynomial_networks(problem: Problem, *, degree: int = 4, **options: Any) -> Pair:
    """A critic of degrees 2 to `degree`, and an actor of degrees 1 to `degree` - 1."""
    n = problem.n_states
    critic = Polynomial(n, degree, min_degree=2)
    return basis_networks(problem, critic, Polynomial(n, degree - 1), **options)


def quadratic_networks(problem: Problem, **options: Any) -> Pair:
    """V = x'Px and mu = -Kx: exact for a linear plant with a quadratic cost."""
    return polynomial_networks(problem, degree=2, **options)


def networks_of_gain(P: Tensor, K: Tensor) -> Pair:
    """V = x'Px and mu = -Kx."""
    rows, columns = torch.triu_indices(len(P), len(P))
    squares, terms = Polynomial(len(P), 2, min_degree=2), (2 * P - P.diagonal().diag())
    return (
        Critic(squares, weights=terms[rows, columns].cpu().double()).to(P),
        Actor(Polynomial(len(P), 1), len(K), weights=-K.T.cpu().double()).to(P),
    )


def orthogonal_networks(problem: Problem, *, family: str, degree: int = 6, **options: Any) -> Pair:
    families = {"chebyshev": Chebyshev, "legendre": Legendre}
    make, region = families[choice("family", family, families)], problem.centred_region
    return basis_networks(problem, make(region, degree), make(region, degree), **options)


def random_networks(
    problem: Problem,
    *,
    family: str,
    size: int = 60,
    whitened: bool = True,
    seed: int = 0,
    **options: Any,
) -> Pair:
    """Quadratic and linear terms, each with `size` random features beside them."""
    families = {"rbf": RadialBasis, "fourier": FourierFeatures}
    make, region = families[choice("family", family, families)], problem.centred_region
    linear = Periodic(region)
    quadratic = Composed(Polynomial(linear.n_features, 2, min_degree=2), Periodic(region))
    critic = Concatenated([quadratic, make(region, size, seed=2 * seed)])
    actor = Concatenated([linear, make(region, size, seed=2 * seed + 1)])
    return basis_networks(problem, critic, actor, whitened=whitened, **options)


def mlp_networks(
    problem: Problem, *, hidden: Sequence[int] | None = None, quadratic: bool = False, seed: int = 0
) -> Pair:
    """Two hidden layers that widen with the number of states, unless `hidden` is given."""
    region = problem.centred_region
    if hidden is None:
        hidden = [min(14 + problem.n_states, 20)] * 2
    return (
        MLPCritic(region, hidden, quadratic=quadratic, seed=seed),
        MLPActor(region, problem.n_inputs, hidden, scale=problem.natural_input(), seed=seed),
    )


@torch.no_grad()
def learned_networks(
    critic: nn.Module, actor: nn.Module, region: Region, *, cutoff: float = 1e-5
) -> Pair:
    """Trained MLPs as frozen, whitened bases, with last layers that start where training ended.

    Each basis is the network's last hidden layer. The critic's also has the pairwise products of
    its outputs h, so that it can hold the trained V exactly.

    Args:
        critic: A trained `MLPCritic`.
        actor: A trained `MLPActor`.
        region: The box that sets the states' scales, in deviations from the set point.
        cutoff: As for `whiten`.

    Examples:
        >>> pair = sirl.learned_networks(*sirl.make_networks(problem, "mlp"), problem.region)
    """
    critic, actor = copy.deepcopy(bare(critic)), copy.deepcopy(bare(actor))
    if not (isinstance(critic, MLPCritic) and isinstance(actor, MLPActor)):
        raise InputError("networks", "learned bases come from a run with networks=mlp")
    outputs = Projected(critic.basis.freeze(), critic.embedding())
    products = Composed(Polynomial(outputs.n_features, 2, min_degree=2), outputs)
    features = Concatenated([products, copy.deepcopy(critic.basis)])
    new_critic = Critic(whiten(features, region, cutoff=cutoff))
    new_actor = Actor(whiten(actor.basis.freeze(), region, cutoff=cutoff), len(actor.scale))
    x = region.points()
    new_critic.project(x, critic.to(x)(x)[:, None])
    new_actor.project(x, actor.to(x)(x))
    return new_critic, new_actor


_PRESETS: dict[str, tuple[Callable[..., Pair], dict[str, str]]] = {
    "quadratic": (quadratic_networks, {}),
    "polynomial": (polynomial_networks, {}),
    "mlp": (mlp_networks, {}),
    **{name: (orthogonal_networks, {"family": name}) for name in ("chebyshev", "legendre")},
    **{name: (random_networks, {"family": name}) for name in ("rbf", "fourier")},
}


def make_networks(problem: Problem, preset: str, *, seed: int = 0, **options: Any) -> Pair:
    """A ready-made (critic, actor) pair. `options` are the keys of the preset's config file.

    Args:
        problem: The problem.
        preset: quadratic, polynomial, chebyshev, legendre, rbf, fourier or mlp.
        seed: Fixes every random draw.
        **options: Such as `degree`, `size` or `hidden`.

    Returns:
        A critic from (..., n) to (...), and an actor from (..., n) to (..., m).

    Examples:
        >>> critic, actor = sirl.make_networks(problem, "mlp", hidden=[24, 24])
    """
    make, fixed = _PRESETS[choice("networks", preset, _PRESETS)]
    return make(problem, seed=seed, **fixed, **options)


def resolve_networks(
    networks: Networks, problem: Problem, seed: int, *, share: bool = False
) -> Pair:
    """Checked networks on the problem's dtype and device: copies, unless `share` is set."""
    if isinstance(networks, str):
        networks = make_networks(problem, networks, seed=seed)
    elif callable(networks) and not isinstance(networks, nn.Module):
        networks = networks(problem, seed=seed)
    if not isinstance(networks, tuple | list) or not (
        len(networks) == 2 and all(isinstance(network, nn.Module) for network in networks)
    ):
        raise InputError("networks", "give a preset's name, or a (critic, actor) pair of modules")
    critic, actor = (
        (bare(network) if share else copy.deepcopy(bare(network))).to(problem.like).eval()
        for network in networks
    )
    _check("critic", critic, (), "PositiveCritic", problem)
    _check("actor", actor, (problem.n_inputs,), "AnchoredActor", problem)
    return critic, actor


@torch.no_grad()
def _check(
    role: str, network: nn.Module, tail: tuple[int, ...], fix: str, problem: Problem
) -> None:
    basis = getattr(network, "basis", None)
    if isinstance(basis, Basis) and basis.n_states != problem.n_states:
        raise InputError(
            "networks",
            f"the {role}'s basis takes {basis.n_states} states and the problem has "
            f"{problem.n_states}; choose networks that fit, such as 'quadratic'",
        )
    points = problem.centred_region.points(16)[:5]
    x = torch.stack([points, 0 * points])
    advice = f"wrap your module in {fix}(n_states, module)"
    try:
        output = checked_call("networks", f"the {role}", network, (*x.shape[:2], *tail), x)
    except InputError as error:
        raise InputError("networks", f"{error.detail}; or {advice}") from error
    if x.is_meta:
        return
    tolerance = torch.finfo(x.dtype).eps ** 0.5 * output.abs().max()
    if (network(x[:1, :2]) - output[:1, :2]).abs().max() > tolerance:
        raise InputError(
            "networks",
            f"the {role}'s output is random or depends on the rest of the batch; remove dropout "
            "and batch statistics that stay on in evaluation mode",
        )
    if output[1].abs().max() > tolerance:
        raise InputError("networks", f"the {role} is not 0 at the origin; {advice}")
