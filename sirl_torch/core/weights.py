"""Critic and actor as functions of one vector of weights: the paper's W = [w_c, col(w_a)]."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import vmap

from sirl_torch._base.errors import InputError
from sirl_torch._base.layers import (
    PlainReLUs,
    call_with,
    copy_of,
    has_spectral_norm,
    singular_vectors,
    update_spectral_norms,
)
from sirl_torch.core.bases import Basis
from sirl_torch.core.networks import Actor, Critic
from sirl_torch.core.regressor import Residual
from sirl_torch.core.task import Task
from sirl_torch.core.windows import Windows

# A critic, an actor or any other map of the states, (..., n).
StateFunction = Callable[[Tensor], Tensor]


class ActorCritic(nn.Module):
    """A critic and an actor for a task, seen as functions of one flat vector of weights W.

    W is the critic's parameters followed by the actor's, as in the paper. A parameter that both
    networks hold counts as the critic's. Learning changes W and leaves the modules as they are, so
    most methods take the weights as an argument. Tuning laws and algorithms are handed one of
    these.

    Args:
        task: What is to be learned.
        critic: From (..., n) to (...).
        actor: From (..., n) to (..., m).

    Attributes:
        sizes: The number of weights of the critic, and of the actor.
        n_weights: N, their sum.
        linear: Whether both networks are linear in their weights, as the paper's are.
        equation: The task's Bellman equation.

    Examples:
        >>> from sirl_torch.core import Task
        >>> task = Task(problem.plant, problem.cost, problem.region)
        >>> networks = sirl.ActorCritic(task, *sirl.make_networks(problem, "quadratic"))
        >>> networks.sizes, networks.policy(torch.ones(5).double(), torch.ones(2).double()).item()
        ([3, 2], 2.0)
    """

    # A nonzero-sum game has a critic for each player, and each critic has its own Bellman error.
    # The subclass for such games sets this.
    n_critics = 1

    def __init__(self, task: Task, critic: nn.Module, actor: nn.Module) -> None:
        super().__init__()
        self.task = task
        self.equation = task.equation
        self.critic = critic
        self.actor = actor
        self.lay_out_weights()

    def __setattr__(self, name: str, value: Any) -> None:
        replaces_network = name in ("critic", "actor") and hasattr(self, name)
        super().__setattr__(name, value)
        if replaces_network:
            self.lay_out_weights()

    def lay_out_weights(self) -> None:
        """Find the networks' parameters. Call it again after replacing a layer of either."""
        # W is cut into parts, one for each parameter. These record each part's shape, and which
        # part belongs under which parameter name in each network.
        self._shapes: list[torch.Size] = []
        self._part_numbers: dict[str, dict[str, int]] = {}
        numbers_by_identity: dict[int, int] = {}
        self.sizes = [self._enter(role, numbers_by_identity) for role in ("critic", "actor")]
        self.n_weights = sum(self.sizes)
        critic_is_linear = is_linear_in_weights(self.critic, Critic)
        self.linear = critic_is_linear and is_linear_in_weights(self.actor, Actor)
        self._has_spectral_norm = has_spectral_norm(self)
        # The first call of each network shows whether it needs them.
        self._needs_plain_relus = {"critic": True, "actor": True}

    def _enter(self, role: str, numbers_by_identity: dict[int, int]) -> int:
        """Give each parameter of one network its part of W, and count the new weights."""
        part_numbers = self._part_numbers[role] = {}
        n_new_weights = 0
        for name, parameter in tuned_parameters(getattr(self, role)):
            if id(parameter) not in numbers_by_identity:
                numbers_by_identity[id(parameter)] = len(self._shapes)
                self._shapes.append(parameter.shape)
                n_new_weights += parameter.numel()
            number = numbers_by_identity[id(parameter)]
            # torch ties a parameter's further names to its first, so only that one is entered.
            if number not in part_numbers.values():
                part_numbers[name] = number
        return n_new_weights

    # From the modules to W, and back.

    def tuned(self) -> list[Tensor]:
        """The parameters that learning changes, in the order of W."""
        by_number: dict[int, Tensor] = {}
        for role, part_numbers in self._part_numbers.items():
            parameters = dict(getattr(self, role).named_parameters(remove_duplicate=False))
            for name, number in part_numbers.items():
                by_number[number] = parameters[name]
        return [by_number[number] for number in range(len(by_number))]

    def weights(self) -> Tensor:
        """W as the modules hold it now, (N,). Gradients flow back to them."""
        empty = self.task.dtype_and_device
        parts = [parameter.flatten().to(empty) for parameter in self.tuned()]
        return torch.cat([empty, *parts])

    def parts(self, weights: Tensor) -> list[Tensor]:
        """W, (N,), cut into the shapes of the parameters."""
        parts = weights.split([shape.numel() for shape in self._shapes])
        return [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def named(self, role: str, parts: list[Tensor]) -> dict[str, Tensor]:
        """The parts that belong to the "critic" or the "actor", by parameter name."""
        return {name: parts[number] for name, number in self._part_numbers[role].items()}

    def parameters_of(self, role: str, weights: Tensor) -> dict[str, Tensor]:
        """The same as `named`, from the flat weights."""
        return self.named(role, self.parts(weights))

    def networks(self, weights: Tensor) -> tuple[nn.Module, nn.Module]:
        """Copies of critic and actor that hold these weights."""
        critic, actor = copy_of(nn.ModuleList([self.critic, self.actor]))
        for role, network in (("critic", critic), ("actor", actor)):
            parameters = dict(network.named_parameters(remove_duplicate=False))
            for name, value in self.parameters_of(role, weights.detach()).items():
                parameters[name].data.copy_(value)
            update_spectral_norms(network)
        return critic, actor

    # The networks at given weights.

    def call(self, role: str, parts: list[Tensor], x: Tensor, **options: bool) -> Tensor:
        """The "critic" or the "actor" at the states x, with these parts as its parameters."""
        network = getattr(self, role)
        tensors = self.named(role, parts)
        if self._has_spectral_norm:
            tensors |= singular_vectors(network, tensors)
        if not self._needs_plain_relus[role]:
            return call_with(network, tensors, x, **options)
        with PlainReLUs() as mode:
            output = call_with(network, tensors, x, **options)
        self._needs_plain_relus[role] = mode.has_met_one
        return output

    def functions(self, parts: list[Tensor] | None = None) -> tuple[StateFunction, StateFunction]:
        """Critic and actor as the equation calls them: with these parts, or else as they are."""
        if parts is None:
            return self.critic, self.actor
        return partial(self.call, "critic", parts), partial(self.call, "actor", parts)

    def value(self, weights: Tensor, x: Tensor) -> Tensor:
        """V(x), for weights (N,)."""
        return self.call("critic", self.parts(weights), x)

    def policy(self, weights: Tensor, x: Tensor) -> Tensor:
        """The actor's output at x, before any limits.

        The weights are (N,). For a batch of B runs they are (B, N), and x is (B, rows, n).
        """
        if self.linear:
            _, actor_basis = self.bases()
            return actor_basis(x) @ self.actor_matrix(weights)
        if weights.ndim == 1:
            return self.call("actor", self.parts(weights), x)
        if len(weights) == 1:
            return self.policy(weights[0], x)
        return vmap(self.policy)(weights, x)

    # The Bellman error.

    def residual(self, windows: Windows, discount: float) -> Tensor:
        """E for each window, at the weights that the modules hold."""
        critic, actor = self.functions()
        return self.equation.residual(critic, actor, windows, discount)

    def on(self, windows: Windows, *, reused: bool = True) -> Residual:
        """E and delta on these windows as functions of W.

        If they are `reused` for many weights, what does not depend on W may be computed ahead.
        """
        return self.equation.on(self, windows, reused=reused)

    # For networks that are linear in their weights.

    def require_linear(self, key: str, user: str) -> None:
        """Refuse other networks. `user` is the method that needs this, and errors name `key`."""
        if not self.linear:
            raise InputError(
                key,
                f"{user} needs a Critic and an Actor over frozen bases; freeze them, turn trained "
                "MLPs into bases with learned_networks, or use fit or the gradient law",
            )

    def bases(self) -> tuple[Basis, Basis]:
        """phi_c and phi_a."""
        return basis_of(self.critic), basis_of(self.actor)

    def actor_matrix(self, weights: Tensor) -> Tensor:
        """w_a: from W, (..., N), to (..., n_features, m)."""
        n_critic_weights, n_actor_weights = self.sizes
        column = weights.narrow(-1, n_critic_weights, n_actor_weights)
        return torch.unflatten(column, -1, (-1, self.task.n_inputs))


def tuned_parameters(
    module: nn.Module, prefix: str = "", is_tuned: bool = True
) -> Iterator[tuple[str, Tensor]]:
    """The parameters that learning changes, by name: all but those of frozen bases and layers."""
    if isinstance(module, Basis):
        is_tuned = module.trainable
    for name, parameter in module.named_parameters(recurse=False):
        if is_tuned and parameter.requires_grad:
            yield prefix + name, parameter
    for name, child in module.named_children():
        yield from tuned_parameters(child, f"{prefix}{name}.", is_tuned)


def is_linear_in_weights(network: nn.Module, linear_class: type[nn.Module]) -> bool:
    """Whether the network is a plain `Critic` or `Actor` over a frozen basis."""
    # A subclass may have changed `forward`, so it does not count.
    if type(network) is not linear_class:
        return False
    return [name for name, _ in tuned_parameters(network)] == ["weights"]


def basis_of(network: nn.Module) -> Basis:
    """The basis of a `Critic` or an `Actor`."""
    basis = network.basis
    if not isinstance(basis, Basis):
        raise TypeError(f"{type(network).__name__} is not a network over a basis")
    return basis
