"""Q-learning for linear plants in continuous time, after Vamvoudakis (2017)."""

import math
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import positive
from sirl_torch._base.errors import InputError
from sirl_torch.baselines.synchronous import held_gradient_flow
from sirl_torch.core.laws import Law, LawState, Measurement, as_rate, normaliser
from sirl_torch.core.weights import ActorCritic
from sirl_torch.nn.structure import is_linear


class LinearQLearning(Law):
    """A tuning law for a plant that is known to be linear, whose critic is Q(x, u) = V + H.

    Q is a quadratic form, held as V(x) + (u - Gx)'R(u - Gx), where Gx is its least point in u. The
    actor follows G at its own rate. The critic's error is the change of Q along the policy plus the
    cost. Under exploration it also has the integral of Q(x, u) - Q(x, mu), without which G is not
    identified.

    Args:
        rate: Of the critic's normalised gradient.
        actor_rate: At which the actor follows the critic, in 1/s.

    Examples:
        >>> law = sirl.LinearQLearning(rate=20)
    """

    handles_every_kind = False

    def __init__(self, *, rate: Any = 1000.0, actor_rate: float = 0.5) -> None:
        self.rate = as_rate(rate)
        self.actor_rate = positive("actor_rate", actor_rate)

    def start(self, model: ActorCritic, weights: Tensor) -> LawState:
        """The state holds G under the key "least". It starts at the actor's weights."""
        if not (model.linear and is_linear(model.actor)):
            raise InputError("networks", "LinearQLearning needs networks=quadratic")
        _, actor_weights = weights.split(model.sizes, -1)
        return {"rate": self.rate.to(weights).expand(len(weights)), "least": actor_weights}

    def update(
        self, model: ActorCritic, weights: Tensor, state: LawState, measured: Measurement
    ) -> tuple[Tensor, LawState]:
        duration = measured.duration
        value_weights, actor_weights = weights.split(model.sizes, -1)

        # E, linearised at the actor's weights, is the critic's error: regressor [V, G] - targets.
        regressor = measured.regressor / duration
        error = measured.error / duration
        targets = (regressor @ weights[..., None])[..., 0] - error

        norms = normaliser(regressor)
        q_weights = held_gradient_flow(
            regressor / norms,
            targets / norms[..., 0],
            torch.cat([value_weights, state["least"]], -1),
            state["rate"] * duration,
        )
        value_weights, G = q_weights.split(model.sizes, -1)
        actor_weights = torch.lerp(G, actor_weights, math.exp(-self.actor_rate * duration))
        return torch.cat([value_weights, actor_weights], -1), {**state, "least": G}
