"""Critic and actor at fixed states, for many vectors of weights at once."""

from functools import cached_property

import torch
from torch import Tensor

from sirl_torch.problems.actor_critic import ProblemActorCritic


class AtStates:
    """The networks at the states x, (S, n), as functions of rows of weights, (R, N).

    The features at fixed states never change, so those of linear networks are computed once.
    """

    def __init__(self, networks: ProblemActorCritic, x: Tensor) -> None:
        self.networks = networks
        self.x = x

    def value(self, weights: Tensor) -> Tensor:
        """The critic, or the sum of the players' critics, (R, S)."""
        networks = self.networks
        if not networks.linear:
            return torch.stack([networks.value(row, self.x) for row in weights])
        n_critic_weights, _ = networks.sizes
        of_players = weights[:, :n_critic_weights].unflatten(1, (networks.task.n_players, -1))
        return of_players.sum(1) @ self._critic_features.T

    def actor_output(self, weights: Tensor) -> Tensor:
        """The actor before any limits, (R, S, m)."""
        networks = self.networks
        if not networks.linear:
            return torch.stack([networks.policy(row, self.x) for row in weights])
        return self._actor_features @ networks.actor_matrix(weights)

    @cached_property
    def _critic_features(self) -> Tensor:
        critic_basis, _ = self.networks.bases()
        return critic_basis(self.x)

    @cached_property
    def _actor_features(self) -> Tensor:
        _, actor_basis = self.networks.bases()
        return actor_basis(self.x)
