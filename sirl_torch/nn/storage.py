"""Networks as plain data, so that a checkpoint rebuilds them without running code from it.

A packed network holds its tensors, and a description of how it was built. A description is a plain
value, a tensor, a list of descriptions, or one of these dicts:

    {"type": a class's name, "arguments": their descriptions by name}    a built-in module
    {"region": bounds, "angles": indices}                                a `Region`
    {"foreign": a name}                                                  a user's module or function
"""

import copy
import importlib
import warnings
from collections import OrderedDict
from typing import Any, cast

import torch
from torch import Tensor, nn

from sirl_torch._base.errors import InputError
from sirl_torch._base.storable import Storable
from sirl_torch.core.region import Region
from sirl_torch.nn.deep import ScalarCritic

# This table says where each `Storable` class of the package is defined. A checkpoint can build
# these classes and no others. Some are in folders that import this one, so a module is imported
# only when a checkpoint names its class.
MODULE_OF_CLASS = {
    "Basis": "sirl_torch.core.bases",
    "Formulas": "sirl_torch.core.bases",
    "Polynomial": "sirl_torch.core.bases",
    "Actor": "sirl_torch.core.networks",
    "Critic": "sirl_torch.core.networks",
    "OverBasis": "sirl_torch.core.networks",
    "AtRest": "sirl_torch.identification.ode.fitting",
    "FittedODE": "sirl_torch.identification.ode.model",
    "SparseField": "sirl_torch.identification.ode.terms",
    "Functions": "sirl_torch.nn.bases",
    "ModuleBasis": "sirl_torch.nn.bases",
    "Chart": "sirl_torch.nn.chart",
    "Charted": "sirl_torch.nn.chart",
    "Composed": "sirl_torch.nn.combinators",
    "Concatenated": "sirl_torch.nn.combinators",
    "Projected": "sirl_torch.nn.combinators",
    "AnchoredActor": "sirl_torch.nn.deep",
    "MLPActor": "sirl_torch.nn.deep",
    "MLPCritic": "sirl_torch.nn.deep",
    "PositiveCritic": "sirl_torch.nn.deep",
    "ScalarCritic": "sirl_torch.nn.deep",
    "Chebyshev": "sirl_torch.nn.generic_bases",
    "FourierFeatures": "sirl_torch.nn.generic_bases",
    "Legendre": "sirl_torch.nn.generic_bases",
    "MLPFeatures": "sirl_torch.nn.generic_bases",
    "Periodic": "sirl_torch.nn.generic_bases",
    "RadialBasis": "sirl_torch.nn.generic_bases",
    "_OrthogonalPolynomials": "sirl_torch.nn.generic_bases",
    "_ScaledStateFeatures": "sirl_torch.nn.generic_bases",
    "JoinedActor": "sirl_torch.nn.joined",
    "JoinedCritic": "sirl_torch.nn.joined",
    "Selected": "sirl_torch.problems.games.networks",
}


class NeedsOwnCode(InputError):
    """A stored network cannot be rebuilt without the user's classes."""


def all_tensors(module: nn.Module) -> dict[str, Tensor]:
    """A module's weights and buffers by name, also those that a state dict leaves out."""
    tensors = {
        name: value for name, value in module.state_dict().items() if not _is_extra_state(name)
    }
    return {**dict(module.named_buffers()), **tensors}


def extra_states(module: nn.Module) -> dict[str, Any]:
    """What its layers give in `get_extra_state`, by its name in the state dict."""
    return {name: value for name, value in module.state_dict().items() if _is_extra_state(name)}


def storable_state(module: nn.Module) -> dict[str, Any]:
    """A copy of the state dict, less any extra state that could only be read by running code."""
    state = {}
    for name, value in module.state_dict().items():
        if isinstance(value, Tensor):
            state[name] = value.detach().cpu().clone()
        elif _is_plain(value):
            state[name] = copy.deepcopy(value)
        else:
            warnings.warn(
                f"the extra state {name} is not stored, as it holds more than tensors and plain "
                "values; a module that loads this run keeps its own",
                stacklevel=2,
            )
    return state


def load_state(module: nn.Module, state: dict[str, Any]) -> None:
    """Load what `storable_state` gave. The module keeps an extra state that was left out."""
    module.load_state_dict(extra_states(module) | state)


def _is_extra_state(name: str) -> bool:
    return name.rpartition(".")[2] == "_extra_state"


def _is_plain(value: object) -> bool:
    """Whether an archive gives the value back as it is."""
    if type(value) in (dict, OrderedDict):
        return _is_plain(list(cast(dict, value).items()))
    if type(value) in (list, tuple):
        return all(_is_plain(item) for item in cast(list, value))
    return value is None or isinstance(value, Tensor) or type(value) in (bool, int, float, str)


def pack(module: nn.Module) -> dict[str, Any]:
    """A module as its description, its state dict, and the buffers that are not in that."""
    state = storable_state(module)
    other_buffers = {
        name: buffer.detach().cpu().clone()
        for name, buffer in module.named_buffers()
        if name not in state
    }
    return {"description": _describe(module), "state": state, "buffers": other_buffers}


def unpack(packed: dict[str, Any], role: str, users_module: nn.Module | None = None) -> nn.Module:
    """Rebuild a packed network, in float64 and in evaluation mode.

    A network that holds a user's code cannot be rebuilt. Its tensors are loaded into `users_module`
    instead, and without one `NeedsOwnCode` is raised. Errors name the `role`, such as "critic".
    """
    description = packed["description"]
    try:
        module = _build(description, role)
    except NeedsOwnCode:
        if users_module is None:
            raise
        module = _wrapped_as_stored(users_module, description)

    try:
        load_state(module.to(torch.float64), packed["state"])
        for name, buffer in packed.get("buffers", {}).items():
            module.get_buffer(name).copy_(buffer)
    except (RuntimeError, AttributeError) as error:
        raise InputError(role, f"is not built like the stored one: {error}") from error
    return module.eval()


def _describe(value: Any) -> Any:
    """The description of a module, or of one of its constructor's arguments."""
    if isinstance(value, Region):
        return {"region": value.bounds.tolist(), "angles": list(value.angles)}
    if isinstance(value, Storable) and _is_built_in(type(value)):
        arguments = {name: _describe(argument) for name, argument in value.arguments.items()}
        return {"type": type(value).__name__, "arguments": arguments}
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    if isinstance(value, Tensor):
        return value.detach().cpu()
    if callable(value):
        return {"foreign": getattr(value, "__name__", type(value).__name__)}
    return value


def _build(description: Any, role: str) -> Any:
    """What `_describe` described. A module still has its first weights."""
    if isinstance(description, list):
        return [_build(item, role) for item in description]
    if not isinstance(description, dict):
        return description
    if "region" in description:
        return Region(description["region"], angles=description["angles"])
    if "foreign" in description:
        raise NeedsOwnCode(
            role,
            f"was built on your own code ({description['foreign']}), which is never stored; "
            f"build the same {role} and pass it as {role}=...",
        )
    arguments = {name: _build(item, role) for name, item in description["arguments"].items()}
    return _built_in_class(description["type"])(**arguments)


def _is_built_in(cls: type[Storable]) -> bool:
    """Whether a class is the package's. A user's class may have the same name as one of those."""
    return MODULE_OF_CLASS.get(cls.__name__) == cls.__module__


def _built_in_class(name: str) -> type[Storable]:
    return getattr(importlib.import_module(MODULE_OF_CLASS[name]), name)


def _wrapped_as_stored(module: nn.Module, description: dict[str, Any]) -> nn.Module:
    """A user's module, inside the `ScalarCritic` that a run puts around a bare value network."""
    was_wrapped = description.get("type") == ScalarCritic.__name__
    if was_wrapped and not isinstance(module, ScalarCritic):
        return ScalarCritic(module)
    return module
