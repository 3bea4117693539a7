"""The core's `ActorCritic`, with what solvers and reports need beyond the paper."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError
from sirl_torch._base.formula import with_state_names
from sirl_torch.core.weights import ActorCritic
from sirl_torch.nn.relu_smoothing import SmoothedReLU

if TYPE_CHECKING:
    from sirl_torch.problems.problem import Problem
    from sirl_torch.problems.task import ProblemTask


class ProblemActorCritic(ActorCritic):
    """Critic and actor for a `ProblemTask`. Make one with `task.actor_critic(critic, actor)`."""

    task: ProblemTask
    # Every ReLU is smoothed over this width of its input. A fit starts wide, and ends at zero.
    relu_smoothing = 0.0

    @cached_property
    def problem(self) -> Problem:
        """For users' laws: the problem in deviations from the set point."""
        return self.task.problem.for_learners()

    def call(self, role: str, parts: list[Tensor], x: Tensor, **options: bool) -> Tensor:
        if not self.relu_smoothing:
            return super().call(role, parts, x, **options)
        with SmoothedReLU(self.relu_smoothing):
            return super().call(role, parts, x, **options)

    # A game of several players has a pair of networks for each. Here there is just one pair.

    def members(self) -> list[ProblemActorCritic]:
        """Each critic, paired with the actor or one of its heads. They share their modules."""
        return [self]

    def by_member(self, weights: Tensor) -> Tensor:
        """The weights of each of `members`: (..., N) to (..., members, N / members)."""
        parts = [part.unflatten(-1, (self.n_critics, -1)) for part in weights.split(self.sizes, -1)]
        return torch.cat(parts, -1)

    def joined(self, by_member: Tensor) -> Tensor:
        """The inverse of `by_member`, for one set of weights."""
        of_critics, of_actors = by_member.tensor_split([self.sizes[0] // self.n_critics], -1)
        return torch.cat([of_critics.flatten(), of_actors.flatten()])

    # These show the weights of networks that are linear in them.

    def term_names(self, state_names: Sequence[str], input_names: Sequence[str]) -> list[str]:
        """Names such as "critic/x1^2", in the order of `coefficients`."""
        critic_basis, actor_basis = self.bases()
        critic_terms = [with_state_names(term, state_names) for term in critic_basis.term_names]
        actor_terms = [with_state_names(term, state_names) for term in actor_basis.term_names]
        if self.n_critics > 1:
            numbers = range(1, self.n_critics + 1)
            critic_terms = [f"V{number}: {term}" for number in numbers for term in critic_terms]
        if len(input_names) > 1:
            actor_terms = [f"{name}: {term}" for term in actor_terms for name in input_names]
        critic_names = [f"critic/{term}" for term in critic_terms]
        actor_names = [f"actor/{term}" for term in actor_terms]
        return critic_names + actor_names

    def coefficients(self, weights: Tensor) -> Tensor:
        """Weights, (..., N), as coefficients of the bases' original terms."""
        critic_basis, actor_basis = self.bases()
        of_critics = weights[..., : self.sizes[0]].unflatten(-1, (self.n_critics, -1))
        critic_terms = critic_basis.to_terms(of_critics.mT).mT
        actor_terms = actor_basis.to_terms(self.actor_matrix(weights))
        return torch.cat([critic_terms.flatten(-2), actor_terms.flatten(-2)], -1)


def of_problem(networks: ActorCritic) -> ProblemActorCritic:
    """The networks that a law is handed, for a law that needs more than the core's task."""
    if not isinstance(networks, ProblemActorCritic):
        raise InputError("law", "needs the networks of a Problem; run it by learn")
    return networks
