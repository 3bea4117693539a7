"""Critic and actor as functions of one flat vector of weights, and their residual on windows."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad_and_value, vmap

from sirl_torch._base.algebra import least_squares
from sirl_torch._base.errors import InputError
from sirl_torch._bellman.residual import advantage_terms, policy_integral, residual, value_weights
from sirl_torch._bellman.windows import Windows
from sirl_torch._networks.bases import Basis
from sirl_torch._networks.combinators import rename
from sirl_torch._networks.linear import Actor, Critic
from sirl_torch._networks.presets import Pair
from sirl_torch._problems.problem import Problem

_SAMPLES_AT_ONCE, _NUMBERS_AT_ONCE = 200_000, 1_500_000
Offset = Tensor | float  # a further cost in each window


def _tuned(module: nn.Module, prefix: str = "", tune: bool = True) -> Iterator[tuple[str, Tensor]]:
    """The parameters that learning changes: all but those of frozen bases and layers."""
    tune = module.trainable if isinstance(module, Basis) else tune
    for name, parameter in module.named_parameters(recurse=False):
        if tune and (parameter.requires_grad or isinstance(module, Critic | Actor)):
            yield prefix + name, parameter
    for name, child in module.named_children():
        yield from _tuned(child, f"{prefix}{name}.", tune)


class Model(nn.Module):
    """The weights W are the critic's followed by the actor's, as in the paper."""

    def __init__(self, problem: Problem, critic: nn.Module, actor: nn.Module) -> None:
        super().__init__()
        self.problem, self.critic, self.actor = problem, critic, actor
        self._shapes: dict[str, dict[str, torch.Size]] = {}
        owners: dict[int, str] = {}
        for role, network in (("critic", critic), ("actor", actor)):
            self._shapes[role] = {}
            for name, parameter in _tuned(network):
                if id(parameter) not in owners:
                    self._shapes[role][name] = parameter.shape
                if owners.setdefault(id(parameter), role) != role:
                    raise InputError("networks", "critic and actor share a trained layer; copy it")
            if not self._shapes[role]:
                raise InputError("networks", f"the {role} has no parameter to learn; unfreeze one")
        self.sizes = [sum(s.numel() for s in shapes.values()) for shapes in self._shapes.values()]
        self.n_weights = sum(self.sizes)
        # Linear in the weights: the regressor has a closed form.
        self.linear = (type(critic), type(actor)) == (Critic, Actor) and all(
            list(shapes) == ["weights"] for shapes in self._shapes.values()
        )

    def require_linear(self, key: str, user: str) -> None:
        if not self.linear:
            raise InputError(
                key,
                f"{user} needs a Critic and an Actor over frozen bases; freeze them, turn trained "
                "MLPs into bases with learned_networks, or use fit or the gradient law",
            )

    def bases(self) -> tuple[Basis, Basis]:
        critic: Any = self.critic
        actor: Any = self.actor
        return critic.basis, actor.basis

    def weights(self) -> Tensor:
        """The networks' present weights; gradients flow back to them."""
        return torch.cat(
            [
                self.get_parameter(f"{role}.{name}").flatten()
                for role, shapes in self._shapes.items()
                for name in shapes
            ]
        )

    def parameters_of(self, role: str, weights: Tensor) -> dict[str, Tensor]:
        shapes, own = self._shapes[role], weights.split(self.sizes)[role == "actor"]
        parts = own.split([shape.numel() for shape in shapes.values()])
        return {name: part.view(shapes[name]) for name, part in zip(shapes, parts, strict=True)}

    def value(self, weights: Tensor, x: Tensor) -> Tensor:
        return functional_call(self.critic, self.parameters_of("critic", weights), (x,))

    def actor_matrix(self, weights: Tensor) -> Tensor:
        """For linear networks: (..., n_weights) to (..., n_features, m)."""
        own = weights.narrow(-1, *self.sizes)
        return torch.unflatten(own, -1, (-1, self.problem.n_inputs))

    def policy(self, weights: Tensor, x: Tensor) -> Tensor:
        """nu at x, for weights (n_weights,), or for weights (B, n_weights) at x (B, P, n)."""
        if self.linear:
            return self.bases()[1](x) @ self.actor_matrix(weights)
        if weights.ndim == 1:
            return functional_call(self.actor, self.parameters_of("actor", weights), (x,))
        if len(weights) == 1:
            return self.policy(weights[0], x)
        return vmap(self.policy)(weights, x)

    def networks(self, weights: Tensor) -> Pair:
        """Copies of critic and actor that hold these weights."""
        pair = copy.deepcopy(self.critic), copy.deepcopy(self.actor)
        for role, network in zip(self._shapes, pair, strict=True):
            for name, value in self.parameters_of(role, weights.detach()).items():
                network.get_parameter(name).data.copy_(value)
        return pair

    def term_names(self, state_names: tuple[str, ...], input_names: tuple[str, ...]) -> list[str]:
        """For linear networks: "critic/x1^2" and the like, in the order of `coefficients`."""
        critic, actor = ([rename(n, state_names) for n in b.term_names] for b in self.bases())
        labels = [f"{name}: " for name in input_names] if len(input_names) > 1 else [""]
        return [f"critic/{n}" for n in critic] + [f"actor/{u}{n}" for n in actor for u in labels]

    def coefficients(self, weights: Tensor) -> Tensor:
        """For linear networks: weights (..., n_weights) in the bases' original terms."""
        critic, actor = self.bases()
        values = critic.to_terms(weights[..., : self.sizes[0], None])
        return torch.cat(
            [values[..., 0], actor.to_terms(self.actor_matrix(weights)).flatten(-2)], -1
        )

    def on(self, windows: Windows, *, reused: bool = True) -> "Residual":
        """Unless it is `reused`, nothing is computed ahead."""
        if self.problem.period is not None:
            return HeldResidual(self, windows)
        return (LinearResidual if self.linear and reused else Residual)(self, windows)


class Residual:
    """E on fixed windows (N, K, ...) as a function of the weights, for any modules."""

    def __init__(self, model: Model, windows: Windows) -> None:
        self.model, self.windows = model, windows
        self.curvature: Tensor | None = None

    def error(self, weights: Tensor, discount: float, offset: Offset = 0.0) -> Tensor:
        model = self.model
        critic, actor = partial(model.value, weights), partial(model.policy, weights)
        error = residual(model.problem, critic, actor, self.windows, discount, self.curvature)
        return error + offset

    def linearise(
        self, weights: Tensor, discount: float, offset: Offset = 0.0
    ) -> tuple[Tensor, Tensor]:
        """E, (N,), and its gradient in the weights, (N, n_weights): the paper's regressor delta."""
        if weights.ndim > 1:  # one set of weights for each member of a batch
            members = [
                Residual(self.model, self.windows.select(i)).linearise(own, discount)
                for i, own in enumerate(weights)
            ]
            return torch.stack([m[0] for m in members]) + offset, torch.stack(
                [m[1] for m in members]
            )
        model = self.model

        # By each parameter, since the way back through one flat vector copies it many times over.
        def error(parts: list[dict[str, Tensor]], windows: Windows) -> Tensor:
            critic = partial(functional_call, model.critic, parts[0])
            actor = partial(functional_call, model.actor, parts[1])
            return residual(model.problem, critic, actor, windows, discount, self.curvature)

        parts = [model.parameters_of(role, weights) for role in ("critic", "actor")]
        size = max(self.windows.quadrature.shape[-1] * 30, model.n_weights)
        each, errors, rows = vmap(grad_and_value(error), (None, 0)), [], []
        for chunk in zip(
            *(part.split(1 + _NUMBERS_AT_ONCE // size) for part in self.windows), strict=True
        ):
            slopes, value = each(parts, Windows(*chunk))
            errors.append(value)
            rows.append(
                torch.cat([s.reshape(len(value), -1) for own in slopes for s in own.values()], 1)
            )
        return torch.cat(errors) + offset, torch.cat(rows)


class LinearResidual(Residual):
    """The same for networks that are linear in their weights: features are computed once."""

    def __init__(self, model: Model, windows: Windows) -> None:
        super().__init__(model, windows)
        critic_basis, actor_basis = model.bases()
        self.state_cost = model.problem.cost.state_cost(windows.states)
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

    def _evaluate(self, weights: Tensor, discount: float) -> tuple[Tensor, Tensor]:
        model, features = self.model, self.actor_features
        nu = (features.flatten(-3, -2) @ model.actor_matrix(weights)).view_as(self.windows.inputs)
        integral, slope = policy_integral(model.problem, self.windows, self.state_cost, nu)
        value = self._critic_part(discount) @ weights[..., : model.sizes[0], None]
        return value[..., 0] + integral, slope


class HeldResidual(Residual):
    """For inputs that are held for a period. E is linear in M, which is fitted at every call."""

    def error(self, weights: Tensor, discount: float, offset: Offset = 0.0) -> Tensor:
        self.curvature = None
        error, terms = super().error(weights, discount, offset), self._terms(weights)
        return error - terms @ least_squares(terms.detach(), error.detach())

    def linearise(
        self, weights: Tensor, discount: float, offset: Offset = 0.0
    ) -> tuple[Tensor, Tensor]:
        problem, terms = self.model.problem, self._terms(weights)
        period = problem.period or 0.0
        self.curvature = problem.cost.R * period / (1 + discount * period)  # below any true M
        error, regressor = super().linearise(weights, discount, offset)
        # Fitting M together with the step makes that step one of policy iteration.
        columns = torch.cat([terms, regressor], -1) if self.model.linear else terms
        excess = least_squares(columns, error)[: terms.shape[1]].view_as(self.curvature)
        levels, axes = torch.linalg.eigh((excess + excess.T).nan_to_num() / 2)
        self.curvature = self.curvature + axes * levels.clamp_min(0) @ axes.T
        both = torch.column_stack(super().linearise(weights, discount, offset))
        both = both - terms @ least_squares(terms, both)
        return both[:, 0], both[:, 1:]

    def _terms(self, weights: Tensor) -> Tensor:
        actor = partial(self.model.policy, weights)
        return advantage_terms(self.model.problem, actor, self.windows).flatten(-2)
