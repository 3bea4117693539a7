"""A user's critic and actor, checked and put on the problem's dtype and device.

A run that learns works on copies, from `networks_to_learn`. A loss or a closed loop holds the
networks themselves, from `as_given`, so that the user's own optimiser can train them.
"""

import contextlib
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.derivatives import curvature_at_origin
from sirl_torch._base.errors import InputError
from sirl_torch._base.layers import copy_of, has_lazy_layers
from sirl_torch._base.modules import (
    Converted,
    FunctionModule,
    checked_call,
    converted_tensors,
    dtype_and_device_of,
    evaluating,
)
from sirl_torch.control.framed import bare
from sirl_torch.core.bases import Basis, Polynomial
from sirl_torch.core.weights import StateFunction
from sirl_torch.nn.deep import ScalarCritic
from sirl_torch.nn.presets import Networks, Pair, make_networks
from sirl_torch.nn.structure import is_linear
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.games.networks import Critics, Heads
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask

# A quadratic critic counts as large if it has more terms than this, as it does from 45 states on.
LARGE_QUADRATIC_TERMS = 1000


# These give copies.


def networks_to_learn(
    task: ProblemTask, networks: Networks, seed: int, *, linked: bool = False
) -> ProblemActorCritic:
    """Copies of the user's networks for a task, each of which has weights to learn."""
    critic, actor = checked_copies(networks, task.problem, seed, linked=linked)
    actor_critic = task.actor_critic(critic, actor)
    parts = actor_critic.parts(actor_critic.weights())
    for role in ("critic", "actor"):
        if not actor_critic.named(role, parts):
            raise InputError("networks", f"the {role} has no parameter to learn; unfreeze one")
    return actor_critic


def checked_copies(
    networks: Networks, problem: Problem, seed: int, *, linked: bool = False
) -> Pair:
    """Checked copies of critic and actor. What the two share stays shared.

    Args:
        networks: A preset's name, a (critic, actor) pair, or a function that makes one.
        problem: It gives the sizes, the dtype and the device.
        seed: For a preset or a function.
        linked: Whether gradients flow from the copies back to the originals.
    """
    originals = nn.ModuleList(bare(network) for network in _as_pair(networks, problem, seed))
    if linked:
        _initialise_lazy_layers(originals, problem, seed)
        copies = _linked_copy(originals, problem.dtype_and_device)
    else:
        copies = copy_of(originals)
        _initialise_lazy_layers(copies, problem, seed)
        copies.to(problem.dtype_and_device)
    critic, actor = copies.eval()
    return _checked(critic, "critic", problem), _checked(actor, "actor", problem)


def _as_pair(networks: Networks, problem: Problem, seed: int) -> Pair:
    if isinstance(networks, str):
        networks = make_networks(problem, networks, seed=seed)
    elif callable(networks) and not isinstance(networks, nn.Module):
        networks = networks(problem, seed=seed)
    if isinstance(networks, tuple | list) and len(networks) == 2:
        critic, actor = networks
        if isinstance(critic, nn.Module) and isinstance(actor, nn.Module):
            return critic, actor
    raise InputError("networks", "give a preset's name, or a (critic, actor) pair of modules")


def _linked_copy(modules: nn.ModuleList, dtype_and_device: Tensor) -> nn.ModuleList:
    """A copy whose tensors are differentiable conversions of the original ones."""
    conversions = {
        id(tensor): tensor.to(dtype_and_device)
        for tensor in (*modules.parameters(), *modules.buffers())
        if tensor.is_floating_point()
    }
    linked = copy_of(modules, conversions)
    for module in linked.modules():
        if isinstance(module, Basis):
            module.in_unroll = True
    return linked


# These give the networks themselves.


def as_given(networks: Any, role: str, problem: Problem) -> nn.Module:
    """The "critic" or the "actor" itself, checked. Several players need a list with one each."""
    given = list(networks) if isinstance(networks, list | tuple | nn.ModuleList) else [networks]
    if len(given) != problem.n_players or not all(callable(network) for network in given):
        if problem.n_players == 1:
            raise InputError(role, "give an nn.Module")
        raise InputError(role, f"give a list of {problem.n_players} modules, one for each player")
    modules = [_as_module(network, role, problem) for network in given]
    if problem.n_players == 1:
        return modules[0]
    return Critics(modules) if role == "critic" else Heads(modules)


def _as_module(network: StateFunction, role: str, problem: Problem) -> nn.Module:
    """One network as a module. A plain function, such as a known optimum, is not checked."""
    module = network if isinstance(network, nn.Module) else FunctionModule(network)
    _initialise_lazy_layers([module], problem)
    module = _in_dtype_of(problem, bare(module))
    if isinstance(module, FunctionModule):
        return module
    return _checked(module, role, problem)


def _in_dtype_of(problem: Problem, network: nn.Module) -> nn.Module:
    """The network, wrapped if it must convert its tensors to the problem's dtype or device."""
    if converted_tensors(network, problem.dtype_and_device):
        return Converted(network)
    return network


# These check a network.


@torch.no_grad()
def _initialise_lazy_layers(
    networks: Iterable[nn.Module], problem: Problem, seed: int | None = None
) -> None:
    """Make the first call, in which such layers draw their weights. A `seed` fixes those."""
    lazy_networks = [network for network in networks if has_lazy_layers(network)]
    if not lazy_networks:
        return
    states = problem.centred_region.points(16)
    with torch.random.fork_rng(devices=[], enabled=seed is not None):
        if seed is not None:
            torch.default_generator.manual_seed(seed)
        for network in lazy_networks:
            # The checks that follow explain any failure.
            with evaluating(network), contextlib.suppress(Exception):
                network(states.to(dtype_and_device_of(network)))
    if any(has_lazy_layers(network) for network in lazy_networks):
        raise InputError(
            "networks",
            f"a lazy layer has no weights after a call on (batch, {problem.n_states}); make that "
            "call work, or remove a layer that is not used",
        )


@torch.no_grad()
def _checked(network: nn.Module, role: str, problem: Problem) -> nn.Module:
    """The network, once it has passed the checks. A critic's one output column is squeezed."""
    states = problem.centred_region.points(16)[:5]
    with evaluating(network):
        if role == "critic" and _gives_one_column(network, states):
            network = _in_dtype_of(problem, ScalarCritic(network))
        _check_basis(network, role, problem)
        _check_outputs(network, role, states, problem.n_inputs)
    return network


def _gives_one_column(network: nn.Module, states: Tensor) -> bool:
    try:
        return network(states).shape[1:] == (1,)
    except Exception:
        # The checks that follow explain any failure.
        return False


def _check_basis(network: nn.Module, role: str, problem: Problem) -> None:
    basis = getattr(network, "basis", None)
    if isinstance(basis, Basis) and basis.n_states != problem.n_states:
        raise InputError(
            "networks",
            f"the {role}'s basis takes {basis.n_states} states and the problem has "
            f"{problem.n_states}; choose networks that fit, such as 'quadratic'",
        )


def _check_outputs(network: nn.Module, role: str, states: Tensor, n_inputs: int) -> None:
    """Raise `InputError` unless the output has its shape, is repeatable, and is 0 at the origin."""
    x = torch.stack([states, 0 * states])
    shape = tuple(x.shape[:-1])
    advice = "wrap your module in PositiveCritic(n_states, module)"
    if role == "actor":
        shape = (*shape, n_inputs)
        advice = "wrap your module in AnchoredActor(n_states, module)"
    try:
        output = checked_call("networks", f"the {role}", network, shape, x)
    except InputError as error:
        raise InputError("networks", f"{error.detail}; or {advice}") from error
    if x.is_meta:
        # A tensor on torch's meta device has a shape, but no values to check.
        return

    tolerance = torch.finfo(x.dtype).eps ** 0.5 * output.abs().max()
    in_smaller_batch = network(x[:1, :2])
    if (in_smaller_batch - output[:1, :2]).abs().max() > tolerance:
        raise InputError(
            "networks",
            f"the {role}'s output is random or depends on the rest of the batch; remove dropout "
            "and batch statistics that stay on in evaluation mode",
        )
    _, at_origin = output
    if at_origin.abs().max() > tolerance:
        raise InputError("networks", f"the {role} is not 0 at the origin; {advice}")


def is_large_lqr(networks: ProblemActorCritic) -> bool:
    """Whether this is a large LQR problem: V = x'Px with many terms, u = -K x, and S = x'Qx."""
    task = networks.task
    if task.kinds or task.input_limits is not None or task.period is not None:
        return False
    if not networks.linear or not is_linear(networks.actor):
        return False
    n_critic_terms, _ = networks.sizes
    n_quadratic_terms = task.n_states * (task.n_states + 1) // 2
    if n_critic_terms <= LARGE_QUADRATIC_TERMS or n_critic_terms != n_quadratic_terms:
        return False
    if any(type(basis) is not Polynomial for basis in networks.bases()):
        return False
    x = task.region.points(64)
    Q = curvature_at_origin(task.cost.state_cost, task.origin)
    return torch.allclose((x @ Q * x).sum(-1), task.cost.state_cost(x))
