"""Networks as plain data, so that a checkpoint rebuilds them without running code from it."""

from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.errors import InputError
from sirl_torch._base.storable import BUILT_IN_MODULES, Storable
from sirl_torch.core.region import Region


class NeedsOwnCode(InputError):
    """A stored network cannot be rebuilt without the user's classes."""


def _describe(value: Any) -> Any:
    if isinstance(value, Region):
        return {"region": value.bounds.tolist(), "angles": list(value.angles)}
    if isinstance(value, Storable) and BUILT_IN_MODULES.get(type(value).__name__) is type(value):
        arguments = {key: _describe(item) for key, item in value.arguments.items()}
        return {"type": type(value).__name__, "arguments": arguments}
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    if isinstance(value, Tensor):
        return value.detach().cpu()
    if callable(value):
        return {"foreign": getattr(value, "__name__", type(value).__name__)}
    return value


def _build(description: Any, role: str) -> Any:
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
    arguments = {key: _build(item, role) for key, item in description["arguments"].items()}
    return BUILT_IN_MODULES[description["type"]](**arguments)


def all_tensors(module: nn.Module) -> dict[str, Tensor]:
    """Weights and buffers, also those that a state dict leaves out."""
    return {**dict(module.named_buffers()), **module.state_dict()}


def pack(module: nn.Module) -> dict[str, Any]:
    tensors = {key: value.detach().cpu().clone() for key, value in all_tensors(module).items()}
    state = {key: tensors.pop(key) for key in module.state_dict()}
    return {"description": _describe(module), "state": state, "buffers": tensors}


def unpack(packed: dict[str, Any], role: str, own: nn.Module | None = None) -> nn.Module:
    """Rebuild a packed network in float64. One that holds the user's code fills `own`."""
    try:
        module = _build(packed["description"], role)
    except NeedsOwnCode:
        if own is None:
            raise
        scalar = packed["description"].get("type") == "ScalarCritic" != type(own).__name__
        module = BUILT_IN_MODULES["ScalarCritic"](own) if scalar else own
    try:
        module.to(torch.float64).load_state_dict(packed["state"])
        for name, buffer in packed.get("buffers", {}).items():
            module.get_buffer(name).copy_(buffer)
    except (RuntimeError, AttributeError) as error:
        raise InputError(role, f"is not built like the stored one: {error}") from error
    return module.eval()
