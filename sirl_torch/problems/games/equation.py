"""The advantage: by how much the Hamiltonian at the applied input u exceeds its least value.

nu is the actor's output, and mu is nu after the input limits and the safety filter.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.func import vjp

from sirl_torch.core.equation import Advantage, quadratic_excess
from sirl_torch.core.regressor import LinearResidual, Offset
from sirl_torch.core.windows import Windows


class PlayersAdvantage(Advantage):
    """A player's Hamiltonian also changes when the others depart from their policies.

    Their departures change its cost, which is known, and its value, which further heads of the
    actor learn. The output is (players, ..., m): the actor's own, and then the heads'.
    """

    def __call__(self, windows: Windows, output: Tensor) -> Tensor:
        costs: Any = self.task.cost
        x, u, (nu, mu) = windows.states, windows.inputs, self.policy(windows, output)
        others, each = 1 - costs.owned, []
        # For each input, the heads serve the players who do not own it, in their order.
        heads = nn.functional.one_hot(others.cumsum(0).long(), len(others)) * others[..., None]
        for i, rate in enumerate(costs.rates):
            alone = mu + costs.owned[i] * (u - mu)
            slope = 2 * costs.R.diagonal() * (output.movedim(0, -1) * heads[i]).sum(-1)
            by_others = rate(x, u) - rate(x, alone) - (slope * (u - mu)).sum(-1)
            each.append(quadratic_excess(alone, nu, mu, costs.R) + by_others)
            if self.hold_curvature is not None:
                each[-1] = each[-1] + quadratic_excess(u, nu, mu, self.hold_curvature[i])
        return torch.stack(each)

    def policy(self, windows: Windows, output: Tensor) -> tuple[Tensor, Tensor]:
        return super().policy(windows, output[0])


class PlayersResidual(LinearResidual):
    """The same for several players, whose critics share a basis, as do the actor and its heads."""

    def error(self, weights: Tensor, discount: float, offset: Offset = 0.0) -> Tensor:
        return self.linearise(weights, discount, offset)[0]

    def linearise(
        self, weights: Tensor, discount: float, offset: Offset = 0.0
    ) -> tuple[Tensor, Tensor]:
        task, windows, features = self.model.task, self.windows, self.actor_features
        players, critic_part = task.n_players, self._critic_part(discount)
        critics, heads = weights.split(self.model.sizes, -1)
        heads = heads.unflatten(-1, (players, -1, task.n_inputs))

        def integrals(outputs: Tensor) -> Tensor:
            return windows.integrate(self.equation.integrand(windows, outputs)).movedim(0, -1)

        outputs = torch.einsum("...nkf,...pfm->p...nkm", features, heads)
        integral, pull = vjp(integrals, outputs)[:2]
        chosen = torch.eye(players).to(weights)
        slopes = torch.stack([pull(own.expand_as(integral))[0] for own in chosen], -1)
        parts = [
            torch.einsum("ip,...nf->...nipf", chosen, critic_part).flatten(-2),
            torch.einsum("...nkf,p...nkmi->...nipfm", features, slopes).flatten(-3),
        ]
        error = integral + critic_part @ critics.unflatten(-1, (players, -1)).mT
        return self._rows(error.movedim(-1, 0), offset), torch.cat(parts, -1).flatten(-3, -2)
