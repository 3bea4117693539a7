"""Ready-made pairs of critic and actor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from sirl_torch._base.errors import choice
from sirl_torch.core.bases import Basis, Polynomial
from sirl_torch.core.networks import Actor, Critic
from sirl_torch.nn.combinators import Composed, Concatenated, whiten
from sirl_torch.nn.deep import MLPActor, MLPCritic
from sirl_torch.nn.generic_bases import (
    Chebyshev,
    FourierFeatures,
    Legendre,
    Periodic,
    RadialBasis,
)
from sirl_torch.nn.joined import JoinedActor, JoinedCritic

if TYPE_CHECKING:
    from sirl_torch.problems.problem import Problem

Pair = tuple[nn.Module, nn.Module]
# A preset's name, a (critic, actor) pair, or a function of (problem, seed=...) that makes one.
Networks = str | Pair | Callable[..., Pair]
_LARGE, _OUTPUTS = (64, 64, 64), 8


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
    widths = [min(14 + problem.n_states, 20)] * 2 if hidden is None else hidden
    critic = MLPCritic(region, widths, quadratic=quadratic, seed=seed)
    critic.may_grow = hidden is None and not quadratic
    return critic, MLPActor(
        region, problem.n_inputs, widths, scale=problem.natural_input(), seed=seed
    )


def large_networks(problem: Problem, seed: int) -> Pair:
    """For a value with kinks and cliffs. Gauss-Newton steps could not afford so many weights."""
    region, options = problem.centred_region, dict[str, Any](activation="silu", seed=seed)
    return (
        JoinedCritic(region, _LARGE, outputs=_OUTPUTS + 2 * problem.n_states, **options),
        JoinedActor(region, problem.n_inputs, _LARGE, scale=problem.natural_input(), **options),
    )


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
