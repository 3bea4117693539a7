"""Online actor-critic methods that know g: the actor is the greedy policy of a second critic.

Each follows its usual description. Their flows are held over each window, and solved exactly.
"""

import math
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import positive
from sirl_torch.baselines.knowledge import (
    feature_gains,
    greedy_actor,
    lyapunov_rows,
    reading,
    require_parts,
)
from sirl_torch.core.laws import Law, LawState, Measurement, as_rate, normaliser
from sirl_torch.core.weights import ActorCritic
from sirl_torch.core.windows import Windows
from sirl_torch.nn.bases import small_polynomial


def descent(rows: Tensor, targets: Tensor, weights: Tensor, gain: Tensor) -> Tensor:
    """w after dw/dt = -mean of row (row'w - target) has flowed for the time `gain`, (B,)."""
    curvature = rows.mT @ rows / rows.shape[1]
    slope = rows.mT @ (rows @ weights[..., None] - targets[..., None]) / rows.shape[1]
    levels, axes = torch.linalg.eigh(curvature.nan_to_num(0.0, 0.0, 0.0))
    decay = (gain[:, None] * levels).clamp_min(1e-30)
    share = gain[:, None] * -torch.expm1(-decay) / decay
    return weights - (axes @ (share[..., None] * (axes.mT @ slope)))[..., 0]


class _KnowsInputGain(Law):
    """Subclasses write `equations`: rows and costs with row'w + cost = 0 for the policy's value."""

    knows: tuple[str, ...] = ("input_gain",)
    handles_every_kind = False

    def __init__(self, *, rate: Any = 1000.0, actor_rate: float = 0.5) -> None:
        self.rate, self.actor_rate = as_rate(rate), positive("actor_rate", actor_rate)

    def start(self, model: ActorCritic, weights: Tensor) -> LawState:
        require_parts(model, "law", type(self).__name__, self.knows)
        linear, constant = greedy_actor(model, model.task.region.points(512))
        # The second critic starts where its greedy policy is nearest to the given actor.
        follower = (weights[:, model.sizes[0] :] - constant) @ torch.linalg.pinv(linear)
        return {
            "rate": self.rate.to(weights).expand(len(weights)),
            "follower": follower,
            "greedy": torch.cat([linear, constant[None]]).expand(len(weights), -1, -1),
        }

    def equations(
        self, model: ActorCritic, windows: Windows, mu: Tensor, state: LawState
    ) -> tuple[Tensor, Tensor]:
        """(B, rows, features) and (B, rows). It may replace entries of `state`."""
        raise NotImplementedError

    def model_use(self, model: ActorCritic) -> str:
        return reading(self.knows)

    def critic(
        self, rows: Tensor, costs: Tensor, w: Tensor, state: LawState, span: float
    ) -> Tensor:
        """dw/dt = -rate row (row'w + cost) / (1 + row'row)^2."""
        size = normaliser(rows)
        return descent(rows / size, -costs / size[..., 0], w, state["rate"] * span)

    def update(
        self, model: ActorCritic, weights: Tensor, state: LawState, measured: Measurement
    ) -> tuple[Tensor, LawState]:
        windows, span, state = measured.windows, measured.duration, dict(state)
        x = windows.states
        mu = model.task.constrain(
            model.policy(weights, x.flatten(1, 2)).unflatten(1, x.shape[1:3]), x
        )
        rows, costs = self.equations(model, windows, mu, state)
        critic = self.critic(rows, costs, weights[:, : model.sizes[0]], state, span)
        follower = torch.lerp(critic, state["follower"], math.exp(-self.actor_rate * span))
        actor = (follower[:, None] @ state["greedy"][:, :-1])[:, 0] + state["greedy"][:, -1]
        return torch.cat([critic, actor], -1), {**state, "follower": follower}


def _pointwise(model: ActorCritic, x: Tensor, mu: Tensor, drift: Tensor) -> tuple[Tensor, Tensor]:
    """The Lyapunov equation of the policy mu at the states x, (B, P, K, n)."""
    return lyapunov_rows(model, x, mu, drift).flatten(1, 2), model.task.cost(x, mu).flatten(1, 2)


class SynchronousPolicyIteration(_KnowsInputGain):
    """After Vamvoudakis and Lewis (2010). It must know f and g.

    Args:
        rate: Of the critic's normalised gradient on the Hamiltonian.
        actor_rate: At which the actor's weights follow the critic's, in 1/s.

    Examples:
        >>> law = sirl.SynchronousPolicyIteration(rate=20)
    """

    knows = ("drift", "input_gain")

    def equations(
        self, model: ActorCritic, windows: Windows, mu: Tensor, state: LawState
    ) -> tuple[Tensor, Tensor]:
        return _pointwise(model, windows.states, mu, model.task.simulator().drift(windows.states))


class SynchronousIRL(_KnowsInputGain):
    """After Vamvoudakis, Vrabie and Lewis (2013): the same in integrals, so it must know only g.

    What the exploration does to V is taken out by way of g.

    Args:
        rate: Of the critic's normalised gradient on the integral Bellman error.
        actor_rate: At which the actor's weights follow the critic's, in 1/s.

    Examples:
        >>> law = sirl.SynchronousIRL(rate=20)
    """

    def equations(
        self, model: ActorCritic, windows: Windows, mu: Tensor, state: LawState
    ) -> tuple[Tensor, Tensor]:
        task, x = model.task, windows.states
        span = windows.quadrature.sum(-1, keepdim=True)
        change = windows.value_weights(task.discount)[..., None, :] @ model.bases()[0](x)
        explored = (feature_gains(model, x) @ (windows.inputs - mu)[..., None])[..., 0]
        cost = windows.integrate(task.cost(x, mu))
        return change[..., 0, :] / span - windows.mean(explored), cost / span[..., 0]


class ActorCriticIdentifier(_KnowsInputGain):
    """After Bhasin et al. (2013). It must know g, and identifies f while it learns.

    The identifier is a polynomial, fitted by recursive least squares; what that misses of each
    window's motion is fed back at once. The critic has a least-squares gain with forgetting.

    Args:
        rate: The bound on the critic's gain.
        actor_rate: At which the actor's weights follow the critic's, in 1/s.
        forgetting: Of the critic's gain, in 1/s.

    Examples:
        >>> law = sirl.ActorCriticIdentifier(forgetting=0.5)
    """

    def __init__(self, *, rate: Any = 1e4, actor_rate: float = 0.5, forgetting: float = 1.0):
        super().__init__(rate=rate, actor_rate=actor_rate)
        self.forgetting = positive("forgetting", forgetting)

    def model_use(self, model: ActorCritic) -> str:
        return f"{reading(self.knows)}, and fits a model of its f"

    def start(self, model: ActorCritic, weights: Tensor) -> LawState:
        n, members, size = model.task.n_states, len(weights), model.sizes[0]
        terms = small_polynomial(n, 30).n_features
        return super().start(model, weights) | {
            "information": weights.new_zeros(members, size, size),
            "moments": weights.new_zeros(members, terms, terms + n),
        }

    def equations(
        self, model: ActorCritic, windows: Windows, mu: Tensor, state: LawState
    ) -> tuple[Tensor, Tensor]:
        task, x = model.task, windows.states
        features = small_polynomial(x.shape[-1], 30).to(x.device)(x / task.region.scale)
        pushed = (task.simulator().input_gain(x) @ windows.inputs[..., None])[..., 0]
        span = windows.quadrature.sum(-1, keepdim=True)
        seen = (windows.difference[..., None] * x).sum(-2) / span - windows.mean(pushed)
        rows, size = windows.mean(features), features.shape[-1]
        moments = state["moments"] + (rows / normaliser(rows)).mT @ torch.cat([rows, seen], -1)
        ridge = 1e-8 * torch.eye(size).to(x)
        fitted = torch.linalg.solve_ex(moments[..., :size] + ridge, moments[..., size:])[0]
        state["moments"] = moments
        drift = features @ fitted[:, None] + (seen - rows @ fitted)[:, :, None]
        return _pointwise(model, x, mu, drift)

    def critic(
        self, rows: Tensor, costs: Tensor, w: Tensor, state: LawState, span: float
    ) -> Tensor:
        weighted = (rows / normaliser(rows)).mT * (span / rows.shape[1])
        information = math.exp(-self.forgetting * span) * state["information"] + weighted @ rows
        state["information"], error = information, rows @ w[..., None] + costs[..., None]
        floor = torch.diag_embed((1 / state["rate"])[:, None].expand_as(w))
        return w - torch.linalg.solve_ex(information + floor, weighted @ error)[0][..., 0]
