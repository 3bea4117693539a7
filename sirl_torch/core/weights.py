"""Critic and actor as functions of one flat vector of weights."""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from sirl_torch._base.errors import InputError
from sirl_torch._base.formula import with_state_names
from sirl_torch.core.bases import Basis
from sirl_torch.core.cost import Cost
from sirl_torch.core.equation import BellmanEquation
from sirl_torch.core.networks import Actor, Critic
from sirl_torch.core.regressor import LinearResidual, Residual
from sirl_torch.core.windows import Windows
from sirl_torch.nn.corners import Rounded
from sirl_torch.nn.presets import Pair
from sirl_torch.problems.games.networks import Copies, Critics, Heads, members
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask


def _tuned(module: nn.Module, prefix: str = "", tune: bool = True) -> Iterator[tuple[str, Tensor]]:
    """The parameters that learning changes: all but those of frozen bases and layers."""
    tune = module.trainable if isinstance(module, Basis) else tune
    for name, parameter in module.named_parameters(recurse=False):
        if tune and parameter.requires_grad:
            yield prefix + name, parameter
    for name, child in module.named_children():
        yield from _tuned(child, f"{prefix}{name}.", tune)


class ActorCritic(nn.Module):
    """The weights W are the critic's followed by the actor's, as in the paper.

    A parameter that both hold counts as the critic's.
    For several players, the networks are copied: a critic for each, and the actor with its heads.
    """

    def __init__(self, task: ProblemTask, critic: nn.Module, actor: nn.Module) -> None:
        super().__init__()
        if (players := task.n_players) > 1 and not isinstance(critic, Critics):
            critics, heads = zip(
                *(copy.deepcopy((critic, actor)) for _ in range(players)), strict=True
            )
            critic, actor = Critics(critics), Heads(heads)
        self.task, self.critic, self.actor = task, critic, actor
        self.equation = BellmanEquation.of(task)
        self.rounding = 0.0  # of the corners of ReLU networks, while a fit sharpens them
        # For each role and name, the parameter's number among the distinct ones.
        self._slots: dict[str, dict[str, int]] = {}
        self._shapes: list[torch.Size] = []
        self.sizes, numbers = [0, 0], dict[int, int]()
        for i, (role, network) in enumerate((("critic", critic), ("actor", actor))):
            self._slots[role] = {}
            for name, parameter in _tuned(network):
                if id(parameter) not in numbers:
                    numbers[id(parameter)] = len(numbers)
                    self._shapes.append(parameter.shape)
                    self.sizes[i] += parameter.numel()
                if numbers[id(parameter)] not in self._slots[role].values():
                    self._slots[role][name] = numbers[id(parameter)]
        self.n_weights = sum(self.sizes)
        # Linear in the weights: the regressor has a closed form.
        self.linear = all(
            type(own) is kind and [name for name, _ in _tuned(own)] == ["weights"]
            for network, kind in ((critic, Critic), (actor, Actor))
            for own in members(network)
        )

    @cached_property
    def problem(self) -> Problem:
        """For users' laws: the problem in deviations from the set point."""
        return self.task.problem.for_learners()

    def members(self) -> list["ActorCritic"]:
        """Each critic, paired with the actor or a head. They share their modules with this."""
        if self.task.n_players == 1:
            return [self]
        alone = replace(self.task, cost=Cost(self.task.cost.state_cost, self.task.cost.R))
        pairs = zip(members(self.critic), members(self.actor), strict=True)
        return [ActorCritic(alone, *pair) for pair in pairs]

    def by_member(self, weights: Tensor) -> Tensor:
        """(..., n_weights) to (..., members, the weights of each)."""
        shape = self.task.n_players, -1
        return torch.cat([part.unflatten(-1, shape) for part in weights.split(self.sizes, -1)], -1)

    def joined(self, by_member: Tensor) -> Tensor:
        parts = by_member.tensor_split([self.sizes[0] // len(by_member)], -1)
        return torch.cat([part.flatten() for part in parts])

    def require_linear(self, key: str, user: str) -> None:
        if not self.linear:
            raise InputError(
                key,
                f"{user} needs a Critic and an Actor over frozen bases; freeze them, turn trained "
                "MLPs into bases with learned_networks, or use fit or the gradient law",
            )

    def bases(self) -> tuple[Basis, Basis]:
        return members(self.critic)[0].basis, members(self.actor)[0].basis

    def tuned(self) -> list[Tensor]:
        """The distinct parameters that learning changes."""
        found: dict[int, Tensor] = {}
        for role, slots in self._slots.items():
            own = dict(getattr(self, role).named_parameters(remove_duplicate=False))
            found |= {number: own[name] for name, number in slots.items()}
        return [found[number] for number in range(len(found))]

    def weights(self) -> Tensor:
        """The networks' present weights; gradients flow back to them."""
        like = self.task.dtype_and_device
        return torch.cat([like, *(part.flatten().to(like) for part in self.tuned())])

    def parts(self, weights: Tensor) -> list[Tensor]:
        """The distinct parameters."""
        parts = weights.split([shape.numel() for shape in self._shapes])
        return [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def named(self, role: str, parts: list[Tensor]) -> dict[str, Tensor]:
        return {name: parts[number] for name, number in self._slots[role].items()}

    def parameters_of(self, role: str, weights: Tensor) -> dict[str, Tensor]:
        return self.named(role, self.parts(weights))

    def call(self, role: str, parts: list[Tensor], x: Tensor, **options: Any) -> Tensor:
        """The critic or the actor at x, with these parameters."""
        with Rounded(self.rounding) if self.rounding else contextlib.nullcontext():
            return functional_call(getattr(self, role), self.named(role, parts), (x,), options)

    def value(self, weights: Tensor, x: Tensor) -> Tensor:
        return self.call("critic", self.parts(weights), x)

    def actor_matrix(self, weights: Tensor) -> Tensor:
        """For linear networks: (..., n_weights) to (..., n_features, m)."""
        own = weights.narrow(-1, self.sizes[0], self.sizes[1] // self.task.n_players)
        return torch.unflatten(own, -1, (-1, self.task.n_inputs))

    def policy(self, weights: Tensor, x: Tensor) -> Tensor:
        """nu at x, for weights (n_weights,), or for weights (B, n_weights) at x (B, P, n)."""
        if self.linear:
            return self.bases()[1](x) @ self.actor_matrix(weights)
        if weights.ndim == 1:
            return self.call("actor", self.parts(weights), x)
        if len(weights) == 1:
            return self.policy(weights[0], x)
        return vmap(self.policy)(weights, x)

    def networks(self, weights: Tensor) -> Pair:
        """Copies of critic and actor that hold these weights."""
        pair = copy.deepcopy((self.critic, self.actor))
        for role, network in zip(self._slots, pair, strict=True):
            for name, value in self.parameters_of(role, weights.detach()).items():
                network.get_parameter(name).data.copy_(value)
        return pair

    def term_names(self, state_names: tuple[str, ...], input_names: tuple[str, ...]) -> list[str]:
        """For linear networks: "critic/x1^2" and the like, in the order of `coefficients`."""
        critic, actor = (
            [with_state_names(n, state_names) for n in b.term_names] for b in self.bases()
        )
        labels = [f"{name}: " for name in input_names] if len(input_names) > 1 else [""]
        if (players := self.task.n_players) > 1:
            critic = [f"V{i + 1}: {name}" for i in range(players) for name in critic]
        return [f"critic/{n}" for n in critic] + [f"actor/{u}{n}" for n in actor for u in labels]

    def coefficients(self, weights: Tensor) -> Tensor:
        """For linear networks: weights (..., n_weights) in the bases' original terms."""
        critic, actor = self.bases()
        values = weights[..., : self.sizes[0]].unflatten(-1, (self.task.n_players, -1))
        parts = critic.to_terms(values.mT).mT, actor.to_terms(self.actor_matrix(weights))
        return torch.cat([part.flatten(-2) for part in parts], -1)

    def residual(self, windows: Windows, discount: float) -> Tensor:
        """E at the networks' present weights. Several players have a first axis."""
        critic, actor = (
            n.stacked if isinstance(n, Copies) else n for n in (self.critic, self.actor)
        )
        return self.equation.residual(critic, actor, windows, discount)

    def on(self, windows: Windows, *, reused: bool = True) -> Residual:
        """Unless it is `reused`, nothing is computed ahead."""
        from sirl_torch.problems.games.equation import PlayersResidual
        from sirl_torch.problems.sampled.timing import HeldResidual

        if self.task.period is not None and self.task.input_affine:
            return HeldResidual(self, windows)
        if not (self.linear and reused and self.task.input_affine):
            return Residual(self, windows)
        return (LinearResidual if self.task.n_players == 1 else PlayersResidual)(self, windows)
