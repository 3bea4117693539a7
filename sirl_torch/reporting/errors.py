"""Errors against a known optimum. They are reported, and no learner or verdict reads them."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import tiny
from sirl_torch._base.derivatives import gain_at_origin
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.optimum import Optimum


class LargestErrors(NamedTuple):
    """The largest absolute differences from the optimum, each (...)."""

    value: Tensor
    policy: Tensor


class Errors:
    """Compares networks with the optimum at fixed states of the region.

    Args:
        networks: They give the task, and the meaning of a vector of weights.
        optimum: On deviations.
        size: About how many states.
    """

    def __init__(self, networks: ProblemActorCritic, optimum: Optimum, size: int = 4096) -> None:
        self.networks = networks
        self.optimum = optimum
        self.x = networks.task.region.points(size)
        self.optimal_value = optimum.value(self.x)
        self.optimal_policy = optimum.policy(self.x)
        if networks.linear:
            # The features at fixed states never change, so they are computed once.
            critic_basis, actor_basis = networks.bases()
            self._critic_features = critic_basis(self.x)
            self._actor_features = actor_basis(self.x)

    def of_weights(self, weights: Tensor) -> LargestErrors:
        """The errors of each row of `weights`, (B, n_weights)."""
        networks = self.networks
        if networks.linear:
            n_critic_weights, _ = networks.sizes
            of_players = weights[:, :n_critic_weights].unflatten(1, (networks.task.n_players, -1))
            value = of_players.sum(1) @ self._critic_features.T
            actor_output = self._actor_features @ networks.actor_matrix(weights)
        else:
            value = torch.stack([networks.value(row, self.x) for row in weights])
            actor_output = torch.stack([networks.policy(row, self.x) for row in weights])
        return self._largest(value, actor_output)

    def summary(self, critic: nn.Module, actor: nn.Module) -> dict[str, float]:
        """The errors of these networks, by their names in a `Result`."""
        largest = self._largest(critic(self.x), actor(self.x))
        errors = {
            "value_error": float(largest.value),
            "policy_error": float(largest.policy),
            "relative_value_error": _ratio(largest.value, self.optimal_value.abs().max()),
            "relative_policy_error": _ratio(largest.policy, self.optimal_policy.abs().max()),
        }
        optimal_gain = self._optimal_gain()
        if optimal_gain is not None and optimal_gain.any():
            gain = gain_at_origin(actor, self.networks.task.origin)
            errors["gain_error"] = _ratio((gain - optimal_gain).norm(), optimal_gain.norm())
        return errors

    def _largest(self, value: Tensor, actor_output: Tensor) -> LargestErrors:
        """From the critic, (..., N), and the actor, (..., N, m), at the fixed states."""
        policy = self.networks.task.constrain(actor_output, self.x)
        return LargestErrors(
            value=(value - self.optimal_value).abs().amax(-1),
            policy=(policy - self.optimal_policy).abs().amax((-2, -1)),
        )

    def _optimal_gain(self) -> Tensor | None:
        try:
            return gain_at_origin(self.optimum.policy, self.networks.task.origin)
        except RuntimeError:
            # A user's optimum need not be differentiable.
            return None


def _ratio(error: Tensor, size: Tensor) -> float:
    return float(error / size.clamp_min(tiny(size)))
