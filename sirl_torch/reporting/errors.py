"""Errors against a known optimum. They are reported, and no learner or verdict reads them."""

from typing import NamedTuple

from torch import Tensor, nn

from sirl_torch._base.algebra import tiny
from sirl_torch._base.derivatives import gain_at_origin
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.optimum import Optimum
from sirl_torch.reporting.at_states import AtStates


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
        self._at_states = AtStates(networks, self.x)

    def of_weights(self, weights: Tensor) -> LargestErrors:
        """The errors of each row of `weights`, (R, n_weights)."""
        return self._largest(self._at_states.value(weights), self._at_states.actor_output(weights))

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
