"""The residual on fixed windows, and its gradient, as functions of a model's weights."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.func import grad, jacrev, vjp, vmap

from sirl_torch._base.algebra import least_squares
from sirl_torch.core.equation import value_weights
from sirl_torch.core.windows import Windows
from sirl_torch.problems.task import Task

if TYPE_CHECKING:
    from sirl_torch.core.weights import Model

_SAMPLES_AT_ONCE, _NUMBERS_AT_ONCE = 200_000, 1_500_000
Offset = Tensor | float  # a further cost in each window


def paper_terms(task: Task, rest: Tensor, mu: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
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

    def __init__(self, model: "Model", windows: Windows) -> None:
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

    def __init__(self, model: "Model", windows: Windows) -> None:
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


class HeldResidual(Residual):
    """For inputs that are held. E is linear in the hold's curvature, which each call fits."""

    def error(self, weights: Tensor, discount: float, offset: Offset = 0.0) -> Tensor:
        self.equation = self.model.equation
        error, terms = super().error(weights, discount, offset), self._terms(weights, discount)
        return error - terms @ least_squares(terms.detach(), error.detach())

    def linearise(
        self, weights: Tensor, discount: float, offset: Offset = 0.0
    ) -> tuple[Tensor, Tensor]:
        self.equation, terms = self.model.equation, self._terms(weights, discount)
        error, regressor = super().linearise(weights, discount, offset)
        # Fitting the curvature together with the step makes that step one of policy iteration.
        columns = torch.cat([terms, regressor], -1) if self.model.linear else terms
        m = self.model.task.n_inputs
        fitted = least_squares(columns, error)[: terms.shape[1]].view(-1, m, m).squeeze(0)
        # A positive critic can only add to the curvature.
        levels, axes = torch.linalg.eigh((fitted + fitted.mT).nan_to_num() / 2)
        curvature = axes * levels.clamp_min(0).unsqueeze(-2) @ axes.mT
        advantage = replace(self.equation.advantage, hold_curvature=curvature)
        self.equation = replace(self.equation, advantage=advantage)
        both = torch.column_stack(super().linearise(weights, discount, offset))
        both = both - terms @ least_squares(terms, both)
        return both[:, 0], both[:, 1:]

    def _terms(self, weights: Tensor, discount: float) -> Tensor:
        """What multiplies each entry of each player's curvature in -E."""
        task, windows, timing = self.model.task, self.windows, self.equation.timing
        x, u = timing.read(windows.states), timing.read(windows.inputs)
        nu = self.model.policy(weights, x)
        applied, limited = u - nu, task.constrain(nu, x) - nu
        terms = (applied.mT * applied - limited.mT * limited).flatten(1)
        terms = terms * timing.integral(x.new_ones(()), windows, discount)[:, None]
        return (
            torch.einsum("ij,nf->nijf", torch.eye(task.n_players).to(x), terms)
            .flatten(0, 1)
            .flatten(1)
        )
