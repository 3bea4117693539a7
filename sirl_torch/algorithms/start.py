"""Any networks set to the local solution, V = x'Px and mu = -Kx."""

import torch
from torch import Tensor
from torch.func import jacrev, vmap

from sirl_torch._base.algebra import rms, tiny
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.algorithms.growth_schedule import GROWTH
from sirl_torch.algorithms.optimizers.gauss_newton import Damping, descend
from sirl_torch.nn.deep import MLPActor, MLPCritic
from sirl_torch.problems.actor_critic import ProblemActorCritic

_STEPS, _STATES, _CLOSE = 30, 400, 1e-5  # the imitation is only a start, and may be rough
_NEAREST = 0.05  # of the reach: nearer states would count too much, with their relative errors


def start_at(model: ProblemActorCritic, weights: Tensor, P: Tensor, K: Tensor) -> Tensor:
    """The weights, found from these, at which the model is nearest to the local solution.

    P and K have a first axis for the model's members; without it, they serve all.
    """
    players = model.task.n_players
    local = (P.expand(players, -1, -1), K.expand(players, -1, -1))
    each = zip(model.members(), model.by_member(weights), *local, strict=True)
    return model.joined(torch.stack([_member_at(*member) for member in each]))


def _member_at(model: ProblemActorCritic, weights: Tensor, P: Tensor, K: Tensor) -> Tensor:
    if not (P.isfinite().all() and K.isfinite().all() and P.diagonal().max() > 0):
        return weights
    critic, actor = model.networks(weights)
    free = all(p.requires_grad for p in (*critic.parameters(), *actor.parameters()))
    if (
        free
        and isinstance(critic, MLPCritic)
        and isinstance(actor, MLPActor)
        and critic.holds_any_form
    ):
        critic.become(P)
        actor.become(K)
        return model.task.actor_critic(critic, actor).weights().detach()
    x, target, size = _near_origin(model, P, K, 2 * GROWTH.first_radius)
    imitation, step = _Imitation(model, x, target, size), Damping(weights, 1.0).step
    taken = descend(imitation, weights, step, _STEPS, lambda loss: loss < _CLOSE)
    return [weights, *(found[0] for found in taken)][-1]


def _near_origin(
    model: ProblemActorCritic, P: Tensor, K: Tensor, reach: float
) -> tuple[Tensor, Tensor, Tensor]:
    """States within `reach` regions, the local value and policy there, and their usual sizes."""
    generator, count = stream(0, "start"), min(_STATES, 20_000_000 // model.n_weights + 10)
    radius = reach * (_NEAREST + uniform(generator, count, 1).abs().to(P))
    x = radius * model.task.region.sample(count, generator)
    value, policy = (x @ P * x).sum(-1, keepdim=True).abs(), -x @ K.T
    target = torch.cat([value, policy], -1)
    usual = rms(target / radius, 0) + 1e-3 * rms(target) + tiny(P)
    return x, target, torch.cat([value + 0.1 * radius * usual[0], radius * usual[1:]], -1)


class _Imitation:
    """The errors of value and policy at x against `target`, (N, 1 + m), each over its `size`.

    Where a target lies on an input limit, any output beyond it is as good.
    """

    def __init__(self, model: ProblemActorCritic, x: Tensor, target: Tensor, size: Tensor) -> None:
        self.model, self.x, self.target, self.size = model, x, target, size

    def _outputs(self, weights: Tensor, x: Tensor) -> Tensor:
        return torch.cat([self.model.value(weights, x)[:, None], self.model.policy(weights, x)], -1)

    def _misses(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        outputs = self._outputs(weights, self.x)
        applied = torch.cat([outputs[:, :1], self.model.task.clip(outputs[:, 1:])], -1)
        counts = ((applied != self.target) | (applied == outputs)).to(outputs) / self.size
        return (outputs - self.target) * counts, counts

    def error(self, weights: Tensor) -> Tensor:
        return self._misses(weights)[0].flatten()

    def linearise(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        slopes = vmap(jacrev(self._outputs), (None, 0))(weights, self.x[:, None])[:, 0]
        error, counts = self._misses(weights)
        return error.flatten(), (slopes * counts[..., None]).flatten(0, 1)

    def sample(self, size: int | None, generator: torch.Generator) -> "_Imitation":
        return self

    def loss(self, error: Tensor) -> Tensor:
        return error.square().mean()

    def influence(self, error: Tensor) -> Tensor:
        return torch.ones_like(error)
