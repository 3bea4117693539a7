"""The residual on fixed windows, and its gradient, as functions of a model's weights."""

from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.func import grad, jacrev, vmap

from sirl_torch.core.equation import value_weights
from sirl_torch.core.windows import Windows
from sirl_torch.problems.task import ProblemTask

if TYPE_CHECKING:
    from sirl_torch.core.weights import ActorCritic

_SAMPLES_AT_ONCE, _NUMBERS_AT_ONCE = 200_000, 1_500_000
Offset = Tensor | float  # a further cost in each window


def paper_terms(task: ProblemTask, rest: Tensor, mu: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """The equation's integrand for one player, multiplied out: it is reinforcement + nu' slope.

    The reinforcement is `rest` + mu'R mu, and the slope is 2 R (u - mu). The terms in u'Ru cancel
    on paper here, so that a large exploration costs no digits.
    """
    M = task.cost.curvature
    half = (u - mu) @ M
    return rest + torch.linalg.vecdot(mu @ M, mu), half + half


class Residual:
    """E on fixed windows (N, K, ...) as a function of the weights, for any modules.

    With several players, each window gives one row for each of them.
    """

    def __init__(self, model: "ActorCritic", windows: Windows) -> None:
        self.model, self.windows = model, windows
        self.equation = model.equation

    def error(self, weights: Tensor, discount: float, offset: Offset = 0.0) -> Tensor:
        return self._rows(self._error(self.model.parts(weights), self.windows, discount), offset)

    def _error(self, parts: list[Tensor], windows: Windows, discount: float) -> Tensor:
        options: Any = {"each": True} if self.model.task.n_players > 1 else {}
        critic, actor = (
            partial(self.model.call, role, parts, **options) for role in ("critic", "actor")
        )
        return self.equation.residual(critic, actor, windows, discount)

    def _rows(self, error: Tensor, offset: Offset) -> Tensor:
        """Window by window, and within each window player by player."""
        error = error + offset
        return error if self.model.task.n_players == 1 else error.movedim(0, -1).flatten(-2)

    def linearise(
        self, weights: Tensor, discount: float, offset: Offset = 0.0
    ) -> tuple[Tensor, Tensor]:
        """E, (N,), and its gradient in the weights, (N, n_weights): the paper's regressor delta."""
        if weights.ndim > 1:  # one set of weights for each member of a batch
            found = [
                Residual(self.model, self.windows.select(i)).linearise(own, discount)
                for i, own in enumerate(weights)
            ]
            return torch.stack([f[0] for f in found]) + offset, torch.stack([f[1] for f in found])
        model = self.model

        # By each parameter, since the way back through one flat vector copies it many times over.
        def twice(parts: list[Tensor], window: list[Tensor]) -> tuple[Tensor, Tensor]:
            error = self._error(parts, Windows(*window), discount)
            return error, error

        derivative = grad if model.task.n_players == 1 else jacrev
        each, parts = vmap(derivative(twice, has_aux=True), (None, 0)), self.model.parts(weights)
        size, errors, rows = max(self.windows.quadrature.shape[-1] * 30, model.n_weights), [], []
        for chunk in self.windows.split(1 + _NUMBERS_AT_ONCE // size):
            slopes, value = each(parts, chunk.parts)
            errors.append(value)
            rows.append(torch.cat([s.reshape(value.numel(), -1) for s in slopes], 1))
        return self._rows(torch.cat(errors).movedim(0, -1), offset), torch.cat(rows)


class LinearResidual(Residual):
    """The same for networks that are linear in their weights: features are computed once."""

    def __init__(self, model: "ActorCritic", windows: Windows) -> None:
        super().__init__(model, windows)
        critic_basis, actor_basis = model.bases()
        self.rest = model.task.cost.rest(windows.states, windows.inputs)
        self.actor_features = actor_basis(windows.states)
        # The critic's regressor is affine in the discount, so two sums of its features suffice.
        sums = torch.stack([value_weights(windows, 0.0), windows.quadrature], -2)
        rows = max(1, 20 * _SAMPLES_AT_ONCE // (sums[:1].numel() * critic_basis.n_features))
        parts = zip(sums.split(rows), windows.states.split(rows), strict=True)
        reduced = torch.cat([weights @ critic_basis(x) for weights, x in parts])
        self.change, self.integral = reduced.unbind(-2)

    def error(self, weights: Tensor, discount: float, offset: Offset = 0.0) -> Tensor:
        return self._evaluate(weights, discount)[0] + offset

    def linearise(
        self, weights: Tensor, discount: float, offset: Offset = 0.0
    ) -> tuple[Tensor, Tensor]:
        error, slope = self._evaluate(weights, discount)
        return error + offset, self.regressor(discount, slope)

    def regressor(self, discount: float, slope: Tensor) -> Tensor:
        """delta, given the residual's derivative in the actor's output at each sample."""
        actor_part = (self.actor_features.mT @ slope).flatten(-2)
        return torch.cat([self._critic_part(discount), actor_part], -1)

    def _critic_part(self, discount: float) -> Tensor:
        return self.change - discount * self.integral if discount else self.change

    def policy_part(self, nu: Tensor) -> tuple[Tensor, Tensor]:
        """The part of E that holds no V, and its derivative in nu at each sample."""
        task, windows = self.model.task, self.windows
        mu = task.constrain(nu, windows.states)
        reinforcement, slope = paper_terms(task, self.rest, mu, windows.inputs)
        integral = windows.integrate(reinforcement + (nu * slope).sum(-1))
        return integral, windows.quadrature.unsqueeze(-1) * slope

    def _evaluate(self, weights: Tensor, discount: float) -> tuple[Tensor, Tensor]:
        model, features = self.model, self.actor_features
        nu = (features.flatten(-3, -2) @ model.actor_matrix(weights)).view_as(self.windows.inputs)
        integral, slope = self.policy_part(nu)
        value = self._critic_part(discount) @ weights[..., : model.sizes[0], None]
        return value[..., 0] + integral, slope
