"""Errors against a known optimum. They are reported, and nothing else reads them."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import tiny
from sirl_torch._base.derivatives import gain_at_origin
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.optimum import Optimum


class Errors:
    """The largest differences from the optimum over about `size` fixed states of the region."""

    def __init__(self, model: ProblemActorCritic, optimum: Optimum, size: int = 4096) -> None:
        self.model, self.optimum = model, optimum
        self.x = model.task.region.points(size)
        self.value, self.policy = optimum.value(self.x), optimum.policy(self.x)
        self.features = [basis(self.x) for basis in model.bases()] if model.linear else []

    def absolute(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Value and policy errors for each row of `weights`."""
        model = self.model
        if model.linear:
            critics = weights[:, : model.sizes[0]].unflatten(1, (model.task.n_players, -1))
            value = critics.sum(1) @ self.features[0].T
            nu = self.features[1] @ model.actor_matrix(weights)
        else:
            value = torch.stack([model.value(row, self.x) for row in weights])
            nu = torch.stack([model.policy(row, self.x) for row in weights])
        return self._gaps(value, nu)

    def _gaps(self, value: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
        gap = self.model.task.constrain(nu, self.x) - self.policy
        return (value - self.value).abs().amax(-1), gap.abs().amax((-2, -1))

    def summary(self, critic: nn.Module, actor: nn.Module) -> dict[str, float]:
        value, policy = self._gaps(critic(self.x), actor(self.x))
        errors = {
            "value_error": float(value),
            "policy_error": float(policy),
            "relative_value_error": _ratio(value, self.value.abs().max()),
            "relative_policy_error": _ratio(policy, self.policy.abs().max()),
        }
        origin = self.model.task.origin
        gain, best = gain_at_origin(actor, origin), _optimal_gain(self.optimum.policy, origin)
        if best is not None and best.any():
            errors["gain_error"] = _ratio((gain - best).norm(), best.norm())
        return errors


def _optimal_gain(policy: Callable[[Tensor], Tensor], origin: Tensor) -> Tensor | None:
    try:
        return gain_at_origin(policy, origin)
    except RuntimeError:  # a user's optimum need not be differentiable
        return None


def _ratio(error: Tensor, size: Tensor) -> float:
    return float(error / size.clamp_min(tiny(size)))
