"""The networks that a user gives, as the learners need them."""

import contextlib
import copy
from typing import Any

import torch
from torch import nn

from sirl_torch._base.derivatives import curvature_at_origin
from sirl_torch._base.errors import InputError
from sirl_torch._base.modules import (
    Converted,
    FunctionModule,
    checked_call,
    converted_tensors,
    evaluating,
)
from sirl_torch.control.framed import bare
from sirl_torch.core.bases import Basis, Polynomial
from sirl_torch.nn.deep import ScalarCritic
from sirl_torch.nn.presets import Networks, Pair, make_networks
from sirl_torch.nn.structure import is_linear
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.games.networks import Critics, Heads
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask


def resolve_networks(
    networks: Networks, problem: Problem, seed: int, *, linked: bool = False
) -> Pair:
    """Checked copies on the problem's dtype and device. What the two share stays shared.

    Gradients flow from `linked` copies back to the originals.
    """
    if isinstance(networks, str):
        networks = make_networks(problem, networks, seed=seed)
    elif callable(networks) and not isinstance(networks, nn.Module):
        networks = networks(problem, seed=seed)
    if not isinstance(networks, tuple | list) or not (
        len(networks) == 2 and all(isinstance(network, nn.Module) for network in networks)
    ):
        raise InputError("networks", "give a preset's name, or a (critic, actor) pair of modules")
    pair, like = nn.ModuleList(map(bare, networks)), problem.dtype_and_device
    if linked:
        tensors = [t for t in (*pair.parameters(), *pair.buffers()) if t.is_floating_point()]
        pair = copy.deepcopy(pair, {id(tensor): tensor.to(like) for tensor in tensors})
        for basis in (module for module in pair.modules() if isinstance(module, Basis)):
            basis.in_unroll = True
    else:
        pair = copy.deepcopy(pair).to(like)
    critic, actor = pair.eval()
    return checked(critic, "critic", problem), checked(actor, "actor", problem)


def as_given(networks: Any, role: str, problem: Problem) -> nn.Module:
    """The network itself, checked. For several players, it is a list with one for each."""
    several = isinstance(networks, list | tuple | nn.ModuleList)
    given = list(networks) if several else [networks]
    if len(given) != problem.n_players or not all(callable(n) for n in given):
        lists = f"a list of {problem.n_players} modules, one for each player"
        raise InputError(role, f"give {lists if problem.n_players > 1 else 'an nn.Module'}")
    given = [n if isinstance(n, nn.Module) else FunctionModule(n) for n in given]
    given = [
        Converted(n) if converted_tensors(n, problem.dtype_and_device) else n
        for n in map(bare, given)
    ]
    given = [n if isinstance(n, FunctionModule) else checked(n, role, problem) for n in given]
    return given[0] if len(given) == 1 else {"critic": Critics, "actor": Heads}[role](given)


@torch.no_grad()
def checked(network: nn.Module, role: str, problem: Problem) -> nn.Module:
    """The network, or for a critic with one output column the same as a function to (...)."""
    with evaluating(network):
        if role == "actor":
            _check(role, network, (problem.n_inputs,), "AnchoredActor", problem)
            return network
        with contextlib.suppress(Exception):  # the check below explains any failure
            if network(problem.centred_region.points(16)[:5]).shape[1:] == (1,):
                network = ScalarCritic(network)
                network = (
                    Converted(network)
                    if converted_tensors(network, problem.dtype_and_device)
                    else network
                )
        _check(role, network, (), "PositiveCritic", problem)
        return network


def _check(
    role: str, network: nn.Module, tail: tuple[int, ...], fix: str, problem: Problem
) -> None:
    basis = getattr(network, "basis", None)
    if isinstance(basis, Basis) and basis.n_states != problem.n_states:
        raise InputError(
            "networks",
            f"the {role}'s basis takes {basis.n_states} states and the problem has "
            f"{problem.n_states}; choose networks that fit, such as 'quadratic'",
        )
    points = problem.centred_region.points(16)[:5]
    x = torch.stack([points, 0 * points])
    advice = f"wrap your module in {fix}(n_states, module)"
    try:
        output = checked_call("networks", f"the {role}", network, (*x.shape[:2], *tail), x)
    except InputError as error:
        raise InputError("networks", f"{error.detail}; or {advice}") from error
    if x.is_meta:
        return
    tolerance = torch.finfo(x.dtype).eps ** 0.5 * output.abs().max()
    if (network(x[:1, :2]) - output[:1, :2]).abs().max() > tolerance:
        raise InputError(
            "networks",
            f"the {role}'s output is random or depends on the rest of the batch; remove dropout "
            "and batch statistics that stay on in evaluation mode",
        )
    if output[1].abs().max() > tolerance:
        raise InputError("networks", f"the {role} is not 0 at the origin; {advice}")


LARGE_QUADRATIC_TERMS = 1000  # terms of a quadratic critic: 45 states


def is_large_quadratic(model: ProblemActorCritic) -> bool:
    """Whether the networks are large plain quadratic ones, and the cost a quadratic form."""
    task, n = model.task, model.task.n_states
    plain = not task.kinds and task.input_limits is None and task.period is None
    if not (
        plain and model.linear and is_linear(model.actor) and model.sizes[0] > LARGE_QUADRATIC_TERMS
    ):
        return False
    bases, x = model.bases(), task.region.points(64)
    if {type(basis) for basis in bases} != {Polynomial} or model.sizes[0] != n * (n + 1) // 2:
        return False
    Q = curvature_at_origin(task.cost.state_cost, task.origin)
    return torch.allclose((x @ Q * x).sum(-1), task.cost.state_cost(x))


def networks_to_learn(
    task: ProblemTask, networks: Networks, seed: int, *, linked: bool = False
) -> ProblemActorCritic:
    """Copies of the user's networks, each of which has weights to learn."""
    model = task.actor_critic(*resolve_networks(networks, task.problem, seed, linked=linked))
    parts = model.parts(model.weights())
    for role in ("critic", "actor"):
        if not model.named(role, parts):
            raise InputError("networks", f"the {role} has no parameter to learn; unfreeze one")
    return model
