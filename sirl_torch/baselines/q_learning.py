"""Q-learning for linear plants in continuous time, after Vamvoudakis (2017)."""

import math
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import positive
from sirl_torch._base.errors import InputError
from sirl_torch.baselines.synchronous import descent
from sirl_torch.core.laws import Law, LawState, Measurement, as_rate, normaliser
from sirl_torch.core.weights import ActorCritic
from sirl_torch.nn.structure import is_linear


class LinearQLearning(Law):
    """It must know that the plant is linear. The critic is Q(x, u) = V + H, a quadratic form.

    Q is held as V(x) + (u - Gx)'R(u - Gx), where Gx is its least point in u, and the actor follows
    G at its own rate. The critic's error is the change of Q along the policy plus the cost. Under
    exploration it also has the integral of Q(x, u) - Q(x, mu), without which G is not identified.

    Args:
        rate: Of the critic's normalised gradient.
        actor_rate: At which the actor follows the critic, in 1/s.

    Examples:
        >>> law = sirl.LinearQLearning(rate=20)
    """

    handles_every_kind = False

    def __init__(self, *, rate: Any = 1000.0, actor_rate: float = 0.5) -> None:
        self.rate, self.actor_rate = as_rate(rate), positive("actor_rate", actor_rate)

    def start(self, model: ActorCritic, weights: Tensor) -> LawState:
        if not (model.linear and is_linear(model.actor)):
            raise InputError("networks", "LinearQLearning needs networks=quadratic")
        least = weights[:, model.sizes[0] :]
        return {"rate": self.rate.to(weights).expand(len(weights)), "least": least}

    def update(
        self, model: ActorCritic, weights: Tensor, state: LawState, measured: Measurement
    ) -> tuple[Tensor, LawState]:
        # At the actor's weights, the residual's linearisation is this very equation in V and G.
        split, span = model.sizes[0], measured.duration
        rows, error = measured.regressor / span, measured.error / span
        targets, size = (rows @ weights[..., None])[..., 0] - error, normaliser(rows)
        critic = torch.cat([weights[:, :split], state["least"]], -1)
        critic = descent(rows / size, targets / size[..., 0], critic, state["rate"] * span)
        actor = torch.lerp(critic[:, split:], weights[:, split:], math.exp(-self.actor_rate * span))
        return torch.cat([critic[:, :split], actor], -1), {**state, "least": critic[:, split:]}
