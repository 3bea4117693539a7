"""Weights at which any networks equal the local solution, V = x'Px and mu = -Kx.

The built-in deep networks can be set to it exactly. Any others are fitted to it near the set point.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.algebra import rms, tiny
from sirl_torch._base.jacobians import jacobians_by_row
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.algorithms.growth_schedule import FIRST_RADIUS
from sirl_torch.algorithms.optimizers.gauss_newton import Damping, descend
from sirl_torch.nn.deep import MLPActor, MLPCritic
from sirl_torch.problems.actor_critic import ProblemActorCritic

# The fit is only a start, and may be rough. It ends after this many steps, or at this loss.
_MOST_STEPS = 30
_CLOSE_ENOUGH = 1e-5
_FIRST_DAMPING = 1.0
# It uses this many states. Large networks get fewer, so that states times weights stay near this.
_MOST_STATES = 400
_FEWEST_STATES = 10
_MOST_JACOBIAN_ENTRIES = 20_000_000
# Each state is drawn from a box of random radius, which is at least this share of the usual one.
# Nearer states would count too much, with their relative errors.
_LEAST_RADIUS = 0.05
# The error of a value is relative to that value plus this share of a usual one.
_VALUE_FLOOR = 0.1
# An output that is always zero gets this share of the size of all outputs.
_LEAST_OUTPUT_SIZE = 1e-3


def start_at(networks: ProblemActorCritic, weights: Tensor, P: Tensor, K: Tensor) -> Tensor:
    """The weights, (n_weights,), at which the networks are nearest to the local solution.

    Args:
        networks: Critic and actor.
        weights: Where the search starts. They are kept where P or K is of no use.
        P: (players, n, n), or (n, n) for all players.
        K: (players, m, n), or (m, n) likewise.
    """
    n_players = networks.task.n_players
    players = zip(
        networks.members(),
        networks.by_member(weights),
        P.expand(n_players, -1, -1),
        K.expand(n_players, -1, -1),
        strict=True,
    )
    return networks.joined(torch.stack([_start_of_player(*player) for player in players]))


def _start_of_player(networks: ProblemActorCritic, weights: Tensor, P: Tensor, K: Tensor) -> Tensor:
    """`start_at` for one critic and its actor."""
    is_usable = P.isfinite().all() and K.isfinite().all() and P.diagonal().max() > 0
    if not is_usable:
        return weights

    critic, actor = networks.networks(weights)
    if isinstance(critic, MLPCritic) and isinstance(actor, MLPActor):
        parameters = [*critic.parameters(), *actor.parameters()]
        none_is_frozen = all(parameter.requires_grad for parameter in parameters)
        if none_is_frozen and critic.holds_any_form:
            critic.become(P)
            actor.become(K)
            return networks.task.actor_critic(critic, actor).weights().detach()

    examples = _local_examples(networks, P, K, radius=2 * FIRST_RADIUS)
    imitation = _Imitation(networks, examples)
    stepper = Damping(weights, _FIRST_DAMPING).step
    steps = descend(imitation, weights, stepper, _MOST_STEPS, lambda loss: loss < _CLOSE_ENOUGH)
    for step in steps:
        weights = step.weights
    return weights


class _Examples(NamedTuple):
    """The local solution at some states."""

    states: Tensor  # This is (rows, n).
    targets: Tensor  # This is (rows, 1 + m): the value, and then the policy.
    sizes: Tensor  # This is (rows, 1 + m): what the error of each target is divided by.


def _local_examples(networks: ProblemActorCritic, P: Tensor, K: Tensor, radius: float) -> _Examples:
    """The local solution at random states within about `radius` regions of the set point."""
    generator = stream(0, "start")
    affordable = _MOST_JACOBIAN_ENTRIES // networks.n_weights + _FEWEST_STATES
    n_states = min(_MOST_STATES, affordable)
    radii = radius * (_LEAST_RADIUS + uniform(generator, n_states, 1).abs().to(P))
    x = radii * networks.task.region.sample(n_states, generator)

    value = (x @ P * x).sum(-1, keepdim=True).abs()
    policy = -x @ K.T
    targets = torch.cat([value, policy], -1)

    size_per_radius = rms(targets / radii, 0) + _LEAST_OUTPUT_SIZE * rms(targets) + tiny(P)
    value_size = value + _VALUE_FLOOR * radii * size_per_radius[0]
    policy_size = radii * size_per_radius[1:]
    return _Examples(x, targets, torch.cat([value_size, policy_size], -1))


class _Imitation:
    """The mean square of the networks' relative errors on the examples. It is a `Loss`."""

    def __init__(self, networks: ProblemActorCritic, examples: _Examples) -> None:
        self.networks = networks
        self.examples = examples

    def error(self, weights: Tensor) -> Tensor:
        errors, _ = self._errors_and_factors(weights)
        return errors.flatten()

    def linearise(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        # Each state is a batch of one, so that its Jacobian is taken by itself.
        batches = self.examples.states[:, None]
        (jacobian,), _ = jacobians_by_row(
            lambda parts, row: self._outputs(*parts, *row)[0], [weights], [batches], is_scalar=False
        )
        errors, factors = self._errors_and_factors(weights)
        return errors.flatten(), (jacobian * factors[..., None]).flatten(0, 1)

    def loss(self, error: Tensor) -> Tensor:
        return error.square().mean()

    def influence(self, error: Tensor) -> Tensor:
        return torch.ones_like(error)

    def sample(self, size: int | None, generator: torch.Generator) -> "_Imitation":
        """The examples are few, so every batch holds them all."""
        return self

    def _outputs(self, weights: Tensor, x: Tensor) -> Tensor:
        """The value and the actor's output side by side, (rows, 1 + m)."""
        value = self.networks.value(weights, x)
        return torch.cat([value[:, None], self.networks.policy(weights, x)], -1)

    def _errors_and_factors(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted errors, (rows, 1 + m), and the factors that they were weighted by."""
        states, targets, sizes = self.examples
        outputs = self._outputs(weights, states)
        clipped = torch.cat([outputs[:, :1], self.networks.task.clip(outputs[:, 1:])], -1)
        # Where a target lies on an input limit, any output beyond it is as good.
        is_beyond_target_limit = (clipped == targets) & (clipped != outputs)
        factors = (~is_beyond_target_limit).to(outputs) / sizes
        return (outputs - targets) * factors, factors
