"""The Bellman equations of several players, and the networks that they need.

Each player has an equation of its own, so values, costs and E get a first axis for the players.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn
from torch.func import vjp

from sirl_torch.core.bases import Basis
from sirl_torch.core.cost import Cost
from sirl_torch.core.equation import Advantage, quadratic_advantage
from sirl_torch.core.networks import Actor, Critic
from sirl_torch.core.regressor import FeatureResidual, Offset, Residual
from sirl_torch.core.weights import StateFunction, basis_of, is_linear_in_weights
from sirl_torch.core.windows import Windows
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.games.networks import members
from sirl_torch.problems.games.players import PlayerCosts

if TYPE_CHECKING:
    from sirl_torch.problems.task import ProblemTask


class PlayersAdvantage(Advantage):
    """Each player's advantage, (players, ..., K).

    A player's Hamiltonian changes when it departs from its own policy, as in the paper, and also
    when the others depart from theirs. Their departures change its cost, which is known, and its
    value, which further heads of the actor learn. So the actor's output is (players, ..., K, m):
    first the policy, and then the heads.
    """

    def __init__(self, costs: PlayerCosts, constrain: Callable[[Tensor, Tensor], Tensor]) -> None:
        self.costs = costs
        self.constrain = constrain

    def __call__(self, windows: Windows, actor_output: Tensor) -> Tensor:
        costs = self.costs
        x = windows.states
        u = windows.inputs
        nu = actor_output[0]
        mu = self.constrain(nu, x)
        heads = actor_output.movedim(0, -1)

        advantages = []
        for cost, owned, its_heads in zip(costs.rates, costs.owned, self._heads(), strict=True):
            # This is the input if only this player had departed from the policy.
            u_alone = mu + owned * (u - mu)
            by_itself = quadratic_advantage(u_alone, nu, mu, costs.R)
            # A head stands for -R^-1 g' grad V / 2, as the policy does for the player's own inputs.
            value_slope = 2 * costs.R.diagonal() * (heads * its_heads).sum(-1)
            by_others = cost(x, u) - cost(x, u_alone) - (value_slope * (u - mu)).sum(-1)
            advantages.append(by_itself + by_others)
        return torch.stack(advantages)

    def _heads(self) -> Tensor:
        """(players, m, players): 1 where a head says what an input does to a player's value.

        For each input, heads 1, 2, ... serve the players who do not own it, in their order.
        """
        not_owned = 1 - self.costs.owned
        head_numbers = not_owned.cumsum(0).long()
        return nn.functional.one_hot(head_numbers, len(not_owned)) * not_owned[..., None]


class PlayersActorCritic(ProblemActorCritic):
    """A critic for each player, as `Critics`, and the actor with its heads, as `Heads`."""

    def __init__(self, task: ProblemTask, critic: nn.Module, actor: nn.Module) -> None:
        super().__init__(task, critic, actor)
        self.n_critics = task.n_players

    def lay_out_weights(self) -> None:
        super().lay_out_weights()
        critics = members(self.critic)
        critics_are_linear = all(is_linear_in_weights(each, Critic) for each in critics)
        heads_are_linear = all(is_linear_in_weights(each, Actor) for each in members(self.actor))
        self.linear = critics_are_linear and heads_are_linear

    def functions(self, parts: list[Tensor] | None = None) -> tuple[StateFunction, StateFunction]:
        critic, actor = super().functions(parts)
        return _of_each(critic), _of_each(actor)

    def members(self) -> list[ProblemActorCritic]:
        cost = self.task.cost
        one_player = replace(self.task, cost=Cost(cost.state_cost, cost.R))
        pairs = zip(members(self.critic), members(self.actor), strict=True)
        return [ProblemActorCritic(one_player, critic, actor) for critic, actor in pairs]

    def bases(self) -> tuple[Basis, Basis]:
        """All critics have the same basis, and so have the actor and its heads."""
        return basis_of(members(self.critic)[0]), basis_of(members(self.actor)[0])

    def actor_matrix(self, weights: Tensor) -> Tensor:
        """Of the policy alone, without the heads."""
        n_critic_weights, n_actor_weights = self.sizes
        column = weights.narrow(-1, n_critic_weights, n_actor_weights // self.n_critics)
        return torch.unflatten(column, -1, (-1, self.task.n_inputs))

    def on(self, windows: Windows, *, reused: bool = True) -> Residual:
        if self.linear and reused and self.task.period is None:
            return PlayersResidual(self, windows)
        return super().on(windows, reused=reused)


def _of_each(network: Callable[..., Tensor]) -> StateFunction:
    """`Critics` or `Heads` as a function that gives the output of each member."""
    return partial(network, each=True)


class PlayersResidual(FeatureResidual):
    """The residual of several players, for networks that are linear in their weights.

    In the subscripts, n is the window, k the sample, f the feature and m the input. The letter i is
    the player whose equation it is, and p the member whose weights are meant.
    """

    def error(self, weights: Tensor, discount: float, offset: Offset = 0.0) -> Tensor:
        error, _ = self.linearise(weights, discount, offset)
        return error

    def linearise(
        self, weights: Tensor, discount: float, offset: Offset = 0.0
    ) -> tuple[Tensor, Tensor]:
        n_players = self.networks.n_critics
        of_critics, of_heads = weights.split(self.networks.sizes, -1)
        of_critics = of_critics.unflatten(-1, (n_players, -1))
        of_heads = of_heads.unflatten(-1, (n_players, -1, self.networks.task.n_inputs))

        # Autograd gives each player's gradient in the outputs of the actor and its heads.
        outputs = torch.einsum("...nkf,...pfm->p...nkm", self.actor_features, of_heads)
        integrals, backward, *_ = vjp(self._integrals, outputs)
        identity = torch.eye(n_players).to(weights)
        slopes = torch.stack([backward(row.expand_as(integrals))[0] for row in identity], -1)

        critic_regressor = self.critic_regressor(discount)
        in_critics = torch.einsum("ip,...nf->...nipf", identity, critic_regressor).flatten(-2)
        in_heads = torch.einsum("...nkf,p...nkmi->...nipfm", self.actor_features, slopes).flatten(
            -3
        )
        regressor = torch.cat([in_critics, in_heads], -1).flatten(-3, -2)
        error = integrals + critic_regressor @ of_critics.mT
        return self._as_rows(error.movedim(-1, 0) + offset), regressor

    def _integrals(self, outputs: Tensor) -> Tensor:
        """The part of E that holds no V, with the players on the last axis."""
        integrand = self.equation.integrand(self.windows, outputs)
        return self.windows.integrate(integrand).movedim(0, -1)
