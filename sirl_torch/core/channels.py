"""The integrals that run with the plant, and how E and the regressor follow from them.

A mark is what must be remembered of one instant. E and the regressor of a window follow from the
marks at its two ends. A mark begins with the integrals, of which the last is that of the cost.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sirl_torch.core.regressor import Residual, paper_terms
from sirl_torch.core.weights import ActorCritic
from sirl_torch.core.windows import Windows

Applying = Callable[[Tensor, Tensor], Tensor]  # from x and mu to the input u


class Channels:
    """For E alone: the integral of the equation's integrand, for each player."""

    def __init__(self, model: ActorCritic) -> None:
        self.model, self.task, self.players = model, model.task, model.task.n_players
        self.size = self.players + 1

    def rates(self, x: Tensor, weights: Any, applying: Applying) -> tuple[Tensor, Tensor, Tensor]:
        """The input, the integrals' rates, and `seen(x)`."""
        mu = self.task.constrain(self._policy(x, weights), x)
        u = applying(x, mu)
        instant = Windows(x[..., None, :], u[..., None, :], *_weights(x, [1], [0]))
        return (
            u,
            torch.cat([self._integrands(instant, weights), self.task.cost(x, mu)[..., None]], -1),
            x,
        )

    def seen(self, x: Tensor) -> Tensor:
        """What a mark needs of the state."""
        return x

    def mark(self, seen: Tensor, integrals: Tensor) -> Tensor:
        return torch.cat([integrals, seen], -1)

    def measure(self, now: Tensor, before: Tensor, weights: Any) -> tuple[Tensor, Tensor]:
        """E, (..., players), and the regressors side by side, (..., players * weights)."""
        change = self._integrands(self._ends(now, before), weights)
        return change + (now - before)[..., : self.players], now[..., :0]

    def _ends(self, now: Tensor, before: Tensor) -> Windows:
        """A window on which E is the change of V alone."""
        x = torch.stack([before, now], -2)[..., self.size :]
        return Windows(
            x, x.new_zeros(*x.shape[:-1], self.task.n_inputs), *_weights(now, [0, 0], [-1, 1])
        )

    def _policy(self, x: Tensor, weights: Any) -> Tensor:
        return self.model.actor(x)

    def _integrands(self, windows: Windows, weights: Any) -> Tensor:
        error = self.model.residual(windows, self.task.discount)
        return error[..., None] if self.players == 1 else error.movedim(0, -1)


def _weights(like: Tensor, quadrature: list[int], difference: list[int]) -> list[Tensor]:
    return [like.new_tensor(own).expand(*like.shape[:-1], -1) for own in (quadrature, difference)]


class ModuleChannels(Channels):
    """For any networks, while their weights W move.

    J integrates the integrand's gradient in W, and I the integrand less W'dJ/dt. So I + W'J is the
    integral at the present weights, to first order in how far they have moved since.
    """

    def __init__(self, model: ActorCritic) -> None:
        super().__init__(model)
        self.size += self.players * model.n_weights

    def measure(self, now: Tensor, before: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        error, slope = self._linearised(self._ends(now, before), weights)
        change = (now - before)[..., : self.size - 1]
        J = change[..., self.players :].reshape_as(slope)
        error = error + change[..., : self.players] + (J * weights[..., None, :]).sum(-1)
        return error, (slope + J).flatten(-2)

    def _policy(self, x: Tensor, weights: Tensor) -> Tensor:
        return self.model.policy(weights if weights.ndim == 1 else weights[:, 0], x)

    def _integrands(self, windows: Windows, weights: Tensor) -> Tensor:
        value, slope = self._linearised(windows, weights)
        return torch.cat([value - (slope * weights[..., None, :]).sum(-1), slope.flatten(-2)], -1)

    def _linearised(self, windows: Windows, weights: Tensor) -> tuple[Tensor, Tensor]:
        """For one set of weights, or for a set for each member that its plants share."""
        lead, one = windows.quadrature.shape[:-1], weights.ndim == 1
        if one:
            windows = Windows(
                *(part.reshape(-1, *part.shape[len(lead) :]) for part in windows.parts)
            )
        residual = Residual(self.model, windows)
        error, slope = residual.linearise(weights if one else weights[:, 0], self.task.discount)
        return error.reshape(*lead, -1), slope.reshape(*lead, self.players, -1)


class BasisChannels(Channels):
    """The paper's, for one player and networks that are linear in their weights.

    The mark is [phi_c - gamma int phi_c, int 2 phi_a (x) R e, int r], whose change over a window is
    [delta, rho]. At the optimum W'delta + rho is zero, so interpolating marks adds no bias there.
    """

    def __init__(self, model: ActorCritic) -> None:
        super().__init__(model)
        self.size, (self.critic_basis, self.actor_basis) = model.n_weights + 1, model.bases()

    def rates(
        self, x: Tensor, weights: Tensor, applying: Applying
    ) -> tuple[Tensor, Tensor, Tensor]:
        task, phi_c, phi_a = self.task, self.critic_basis(x), self.actor_basis(x).unsqueeze(-1)
        mu = task.constrain((phi_a * self.model.actor_matrix(weights)).sum(-2), x)
        u = applying(x, mu)
        reinforcement, slope = paper_terms(task, task.cost.rest(x, u), mu, u)
        decay = phi_c * -task.discount if task.discount else torch.zeros_like(phi_c)
        explored = (phi_a * slope.unsqueeze(-2)).flatten(-2)
        return u, torch.cat([decay, explored, reinforcement.unsqueeze(-1)], -1), phi_c

    def seen(self, x: Tensor) -> Tensor:
        return self.critic_basis(x)

    def mark(self, seen: Tensor, integrals: Tensor) -> Tensor:
        return integrals + torch.constant_pad_nd(seen, (0, self.model.sizes[1] + 1))

    def measure(self, now: Tensor, before: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        delta, rho = (now - before).split_with_sizes([self.size - 1, 1], -1)
        return (weights * delta).sum(-1, keepdim=True) + rho, delta
