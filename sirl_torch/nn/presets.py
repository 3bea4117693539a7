"""Ready-made pairs of critic and actor.

`make_networks` chooses a preset by name. Each preset is a function of the problem, whose keyword
arguments are the keys of its file in `conf/networks/`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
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

# A critic and an actor.
Pair = tuple[nn.Module, nn.Module]
# A preset's name, a pair, or a function of (problem, seed=...) that makes one.
Networks = str | Pair | Callable[..., Pair]

# The default MLP's layers have this many units and one more for each state, up to a limit.
_MLP_BASE_WIDTH = 14
_MLP_MOST_WIDTH = 20
# The networks of value iteration have these hidden layers. Their critic sums this many squares, and
# two more for each state.
_LARGE_HIDDEN = (64, 64, 64)
_LARGE_BASE_OUTPUTS = 8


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
    make = _PRESETS[choice("networks", preset, _PRESETS)]
    return make(problem, seed=seed, **options)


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
        critic_basis: The features of the value.
        actor_basis: The features of the policy.
        critic_weights: (terms,); zero by default.
        actor_weights: (terms, m); zero by default.
        whitened: Whether to make the features orthonormal.
        seed: Unused; every maker of networks takes it.

    Examples:
        >>> bases = sirl.Polynomial(2, 2, min_degree=2), sirl.Polynomial(2, 1)
        >>> critic, actor = sirl.basis_networks(problem, *bases)
    """
    if whitened:
        critic_basis = whiten(critic_basis, problem.centred_region)
        actor_basis = whiten(actor_basis, problem.centred_region)
    critic = Critic(critic_basis, weights=critic_weights)
    actor = Actor(actor_basis, problem.n_inputs, weights=actor_weights)
    return critic, actor


def polynomial_networks(problem: Problem, *, degree: int = 4, **options: Any) -> Pair:
    """A critic of degrees 2 to `degree`, and an actor of degrees 1 to `degree` - 1."""
    critic_basis = Polynomial(problem.n_states, degree, min_degree=2)
    actor_basis = Polynomial(problem.n_states, degree - 1)
    return basis_networks(problem, critic_basis, actor_basis, **options)


def quadratic_networks(problem: Problem, **options: Any) -> Pair:
    """V = x'Px and mu = -Kx: exact for a linear plant with a quadratic cost."""
    return polynomial_networks(problem, degree=2, **options)


def networks_of_gain(P: Tensor, K: Tensor) -> Pair:
    """V = x'Px and mu = -Kx for a symmetric P, (n, n), and K, (m, n), in P's dtype and device."""
    n_states = len(P)
    # The basis holds x_i x_j only for i <= j, so an entry off the diagonal counts twice.
    coefficients = 2 * P - P.diagonal().diag()
    rows, columns = torch.triu_indices(n_states, n_states)
    critic_weights = coefficients[rows, columns].cpu().double()
    actor_weights = -K.T.cpu().double()
    critic = Critic(Polynomial(n_states, 2, min_degree=2), weights=critic_weights)
    actor = Actor(Polynomial(n_states, 1), n_inputs=len(K), weights=actor_weights)
    return critic.to(P), actor.to(P)


def orthogonal_networks(
    family: type[Chebyshev | Legendre], problem: Problem, *, degree: int = 6, **options: Any
) -> Pair:
    """Critic and actor over a family of orthogonal polynomials, both up to `degree`."""
    critic_basis = family(problem.centred_region, degree)
    actor_basis = family(problem.centred_region, degree)
    return basis_networks(problem, critic_basis, actor_basis, **options)


def random_networks(
    family: type[RadialBasis | FourierFeatures],
    problem: Problem,
    *,
    size: int = 60,
    whitened: bool = True,
    seed: int = 0,
    **options: Any,
) -> Pair:
    """A quadratic critic and a linear actor, each with `size` random features beside its terms."""
    region = problem.centred_region
    linear_terms = Periodic(region)
    products = Polynomial(linear_terms.n_features, 2, min_degree=2)
    quadratic_terms = Composed(products, Periodic(region))
    # The two seeds differ from each other, and from those of any other run.
    critic_basis = Concatenated([quadratic_terms, family(region, size, seed=2 * seed)])
    actor_basis = Concatenated([linear_terms, family(region, size, seed=2 * seed + 1)])
    return basis_networks(problem, critic_basis, actor_basis, whitened=whitened, **options)


def mlp_networks(
    problem: Problem, *, hidden: Sequence[int] | None = None, quadratic: bool = False, seed: int = 0
) -> Pair:
    """Deep networks. Unless `hidden` is given, their two layers widen with the number of states."""
    region = problem.centred_region
    default_width = min(_MLP_BASE_WIDTH + problem.n_states, _MLP_MOST_WIDTH)
    widths = [default_width, default_width] if hidden is None else hidden
    critic = MLPCritic(region, widths, quadratic=quadratic, seed=seed)
    critic.may_grow = hidden is None and not quadratic
    actor = MLPActor(region, problem.n_inputs, widths, scale=problem.natural_input(), seed=seed)
    return critic, actor


def large_networks(problem: Problem, seed: int) -> Pair:
    """The networks of value iteration, for a value with kinks and cliffs.

    Gauss-Newton steps could not afford so many weights.
    """
    region = problem.centred_region
    outputs = _LARGE_BASE_OUTPUTS + 2 * problem.n_states
    critic = JoinedCritic(region, _LARGE_HIDDEN, outputs=outputs, activation="silu", seed=seed)
    actor = JoinedActor(
        region,
        problem.n_inputs,
        _LARGE_HIDDEN,
        scale=problem.natural_input(),
        activation="silu",
        seed=seed,
    )
    return critic, actor


_PRESETS: dict[str, Callable[..., Pair]] = {
    "quadratic": quadratic_networks,
    "polynomial": polynomial_networks,
    "chebyshev": partial(orthogonal_networks, Chebyshev),
    "legendre": partial(orthogonal_networks, Legendre),
    "rbf": partial(random_networks, RadialBasis),
    "fourier": partial(random_networks, FourierFeatures),
    "mlp": mlp_networks,
}
