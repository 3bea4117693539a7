"""E and the regressor delta on stored windows, as functions of the weights W.

In the paper E = W'delta + rho, (30), and the law (32) takes delta as the gradient of E in W. With
that as its definition, delta exists for any networks, and `Residual` computes it by autograd.
`LinearResidual` computes the same two quantities faster, by the paper's formula below (26).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from sirl_torch._base.jacobians import jacobians_by_row
from sirl_torch.core.windows import Windows

if TYPE_CHECKING:
    from sirl_torch.core.equation import BellmanEquation, QuadraticAdvantage
    from sirl_torch.core.weights import ActorCritic

# A further cost in each window, which is added to E: one number, or one for each window.
Offset = Tensor | float

# Windows are taken in groups, so that no intermediate array holds many more numbers than these.
_NUMBERS_FOR_AUTOGRAD = 1_500_000
_NUMBERS_FOR_FEATURES = 4_000_000
# This is a rough count of what autograd keeps for each sample of a small network.
_NUMBERS_FOR_A_SAMPLE = 30


class Residual:
    """E on fixed windows, (rows, K, ...), as a function of the weights, for any modules."""

    def __init__(self, networks: ActorCritic, windows: Windows, equation: BellmanEquation) -> None:
        self.networks = networks
        self.windows = windows
        self.equation = equation

    def error(self, weights: Tensor, discount: float, offset: Offset = 0.0) -> Tensor:
        """E, (rows,), at the weights, (N,)."""
        error = self._error(self.networks.parts(weights), self.windows, discount)
        return self._as_rows(error + offset)

    def linearise(
        self, weights: Tensor, discount: float, offset: Offset = 0.0
    ) -> tuple[Tensor, Tensor]:
        """E, (rows,), and its gradient delta, (rows, N).

        For a batch of runs, the weights, the windows and both results have one more leading axis.
        """
        if weights.ndim > 1:
            return self._linearise_batch(weights, discount, offset)

        def error_of_window(parts: Sequence[Tensor], window: Sequence[Tensor]) -> Tensor:
            return self._error(list(parts), Windows(*window), discount)

        is_scalar = self.networks.n_critics == 1
        # The gradient is taken in each part of W, since the way back through one flat vector
        # would copy that vector once for every part.
        parts = self.networks.parts(weights)
        errors = []
        regressors = []
        for group in self.windows.split(self._windows_at_once()):
            gradients, error = jacobians_by_row(
                error_of_window, parts, group.parts, is_scalar=is_scalar
            )
            columns = [gradient.reshape(error.numel(), -1) for gradient in gradients]
            errors.append(error)
            regressors.append(torch.cat(columns, 1))
        # vmap puts the windows first, and the equation has them last.
        error = torch.cat(errors).movedim(0, -1)
        return self._as_rows(error + offset), torch.cat(regressors)

    def _linearise_batch(
        self, weights: Tensor, discount: float, offset: Offset
    ) -> tuple[Tensor, Tensor]:
        errors = []
        regressors = []
        for member, its_weights in enumerate(weights):
            alone = Residual(self.networks, self.windows.select(member), self.equation)
            error, regressor = alone.linearise(its_weights, discount)
            errors.append(error)
            regressors.append(regressor)
        return torch.stack(errors) + offset, torch.stack(regressors)

    def _error(self, parts: list[Tensor], windows: Windows, discount: float) -> Tensor:
        critic, actor = self.networks.functions(parts)
        return self.equation.residual(critic, actor, windows, discount)

    def _as_rows(self, error: Tensor) -> Tensor:
        """Several critics give E a first axis. Each window then takes one row for each of them."""
        if self.networks.n_critics == 1:
            return error
        return error.movedim(0, -1).flatten(-2)

    def _windows_at_once(self) -> int:
        n_samples = self.windows.quadrature.shape[-1]
        numbers_for_a_window = max(n_samples * _NUMBERS_FOR_A_SAMPLE, self.networks.n_weights)
        return 1 + _NUMBERS_FOR_AUTOGRAD // numbers_for_a_window


class FeatureResidual(Residual):
    """A residual of networks that are linear in their weights, whose features are computed once."""

    def __init__(self, networks: ActorCritic, windows: Windows) -> None:
        super().__init__(networks, windows, networks.equation)
        critic_basis, actor_basis = networks.bases()
        self.actor_features = actor_basis(windows.states)

        # Of the critic's features only two sums are needed: their change and their integral.
        sums = torch.stack([windows.difference, windows.quadrature], -2)
        numbers_for_a_window = sums[:1].numel() * critic_basis.n_features
        at_once = max(1, _NUMBERS_FOR_FEATURES // numbers_for_a_window)
        groups = zip(sums.split(at_once), windows.states.split(at_once), strict=True)
        summed = torch.cat([weights @ critic_basis(x) for weights, x in groups])
        self._feature_change, self._feature_integral = summed.unbind(-2)

    def critic_regressor(self, discount: float) -> Tensor:
        """delta_c: phi_c(x(t)) - phi_c(x(t - T)) - discount * integral of phi_c."""
        if not discount:
            return self._feature_change
        return self._feature_change - discount * self._feature_integral


class LinearResidual(FeatureResidual):
    """The paper's closed form: delta = [change of phi_c, integral of 2 kron(phi_a, R e)]."""

    def __init__(
        self, networks: ActorCritic, windows: Windows, advantage: QuadraticAdvantage
    ) -> None:
        super().__init__(networks, windows)
        self.advantage = advantage
        self._state_cost = advantage.cost.rest(windows.states, windows.inputs)

    def error(self, weights: Tensor, discount: float, offset: Offset = 0.0) -> Tensor:
        error, _ = self._error_and_slope(weights, discount)
        return error + offset

    def linearise(
        self, weights: Tensor, discount: float, offset: Offset = 0.0
    ) -> tuple[Tensor, Tensor]:
        error, slope = self._error_and_slope(weights, discount)
        return error + offset, self.regressor(discount, slope)

    def regressor(self, discount: float, slope: Tensor) -> Tensor:
        """delta, given the gradient of E in the actor's output at each sample, (..., K, m)."""
        actor_regressor = (self.actor_features.mT @ slope).flatten(-2)
        return torch.cat([self.critic_regressor(discount), actor_regressor], -1)

    def policy_part(self, actor_output: Tensor) -> tuple[Tensor, Tensor]:
        """The part of E that holds no V, and its gradient in the actor's output at each sample."""
        windows = self.windows
        mu = self.advantage.policy(actor_output, windows.states)
        terms = self.advantage.paper_terms(self._state_cost, mu, windows.inputs)
        integrand = terms.reinforcement + (actor_output * terms.actor_slope).sum(-1)
        return windows.integrate(integrand), windows.quadrature.unsqueeze(-1) * terms.actor_slope

    def _error_and_slope(self, weights: Tensor, discount: float) -> tuple[Tensor, Tensor]:
        features_of_all_samples = self.actor_features.flatten(-3, -2)
        actor_output = features_of_all_samples @ self.networks.actor_matrix(weights)
        integral, slope = self.policy_part(actor_output.view_as(self.windows.inputs))
        critic_weights = weights[..., : self.networks.sizes[0], None]
        value_change = (self.critic_regressor(discount) @ critic_weights)[..., 0]
        return value_change + integral, slope
