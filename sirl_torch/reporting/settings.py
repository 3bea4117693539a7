"""The arguments of a verb as plain values by dotted key, so that runs can be told apart.

An object is known by its class and its public attributes: `law=Gradient(rate=10)` gives
"law": "Gradient" and "law.rate": 10.0, as the config's keys do. No code of the user's is called.
"""

import functools
import hashlib
import inspect
import numbers
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sirl_torch._base.formula import Program, Scalar
from sirl_torch.problems.problem import Problem

Setting = bool | int | float | str
Settings = dict[str, Setting]

# These are often drawn from the seed, so they need not be the same for the seeds of one experiment.
DRAWN_KEYS = ("networks.weights", "data.content")

# The seed is a field of the result, and the others do not change what is learned.
NO_SETTINGS = ("seed", "seeds", "callbacks", "progress", "metrics_interval", "resume")
# Nor do these attributes of a problem, a module or a basis.
_IGNORED_PARTS = ("seed", "optimum", "training")
# A whitened basis keeps a number of features that depends on the seed.
_SIZES_OF_A_BASIS = ("names", "n_features")
# An array or a list with more entries than this is known by a hash.
_MOST_WRITTEN_ENTRIES = 16
# An object may refer to a whole simulator, so the search ends at this depth and this many values.
_DEEPEST = 6
_MOST_VALUES = 500
_HASH_LENGTH = 8


def settings_of(arguments: Mapping[str, Any]) -> Settings:
    """The settings in a verb's arguments, which are given by name. None is left out."""
    settings: Settings = {}
    for name, value in arguments.items():
        if name in NO_SETTINGS or value is None:
            continue
        if name == "networks" and isinstance(value, list | tuple):
            settings |= _of_networks(value)
        elif name == "data":
            settings["data"] = "given"
            settings["data.content"] = short_hash(_Description(name, value).settings)
        else:
            settings |= _Description(name, value).settings
    return settings


def short_hash(value: object) -> str:
    """A few letters that stand for a plain value which is too long to show."""
    return hashlib.sha256(repr(value).encode()).hexdigest()[:_HASH_LENGTH]


def _of_networks(networks: list | tuple) -> Settings:
    """Given modules, by their classes, a hash of how they are built, and one of their weights."""
    without_arrays = _Description("networks", networks, with_arrays=False).settings
    layout = {
        key: value
        for key, value in without_arrays.items()
        if key.rpartition(".")[2] not in _SIZES_OF_A_BASIS
    }
    return {
        "networks": ", ".join(type(network).__name__ for network in networks),
        "networks.layout": short_hash(layout),
        "networks.weights": short_hash(_Description("networks", networks).settings),
    }


class _Description:
    """One value and all that it holds, as `settings` under `key`.

    Without `with_arrays`, all arrays are described alike.
    """

    def __init__(self, key: str, value: object, *, with_arrays: bool = True) -> None:
        self.settings: Settings = {}
        self.with_arrays = with_arrays
        self._add(key, value, holders=())

    def _add(self, key: str, value: object, holders: tuple[int, ...]) -> None:
        """`holders` are the identities of the objects through which the value was reached."""
        if value is None or id(value) in holders or len(self.settings) >= _MOST_VALUES:
            return
        plain = self._plain(value)
        if plain is not None:
            self.settings[key] = plain
            return
        if not isinstance(value, list | tuple | dict):
            self.settings[key] = _name_of(value)
        if len(holders) < _DEEPEST:
            for name, part in _parts_of(value).items():
                if name not in _IGNORED_PARTS:
                    self._add(f"{key}.{name}", part, (*holders, id(value)))

    def _plain(self, value: object) -> Setting | None:
        """The value as one number or text, or None if it has parts to be described."""
        if isinstance(value, bool | np.bool_):
            return bool(value)
        if isinstance(value, numbers.Integral):
            return int(value)
        if isinstance(value, numbers.Real):
            return float(value)
        if isinstance(value, str | PurePath | torch.dtype | torch.device):
            return str(value)
        if isinstance(value, Tensor | np.ndarray):
            return self._of_array(value)
        if isinstance(value, Program):
            return ", ".join(value.formulas)
        if isinstance(value, list | tuple) and value and _holds_only_plain_values(value):
            # A list of whole numbers says the same as a tensor of them.
            entries = [entry if isinstance(entry, str) else float(entry) for entry in value]
            return str(entries) if len(entries) <= _MOST_WRITTEN_ENTRIES else short_hash(entries)
        return None

    def _of_array(self, array: Tensor | np.ndarray) -> Setting:
        is_lazy = isinstance(array, Tensor) and nn.parameter.is_lazy(array)
        if is_lazy or not self.with_arrays:
            return "array"
        shape = f"array of shape {tuple(array.shape)}"
        try:
            entries = array.numpy(force=True) if isinstance(array, Tensor) else array
        except (TypeError, RuntimeError):
            # NumPy has no form for some tensors, such as sparse ones or those on the meta device.
            return shape
        if entries.dtype.kind not in "biuf":
            return shape
        if entries.ndim == 0:
            return entries.item()
        if entries.size <= _MOST_WRITTEN_ENTRIES:
            return str(entries.tolist())
        return hashlib.sha256(entries.tobytes()).hexdigest()[:_HASH_LENGTH]


def _holds_only_plain_values(values: list | tuple) -> bool:
    return all(type(value) in (bool, int, float, str) for value in values)


def _name_of(value: object) -> str:
    if isinstance(value, Problem):
        return value.name
    if inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value):
        return str(getattr(value, "__name__", "function"))
    return type(value).__name__


def _parts_of(value: object) -> dict[str, object]:
    """What an object holds that may bear on a run, by name."""
    if inspect.isclass(value) or inspect.ismodule(value):
        return {}
    if isinstance(value, dict):
        return {name: part for name, part in value.items() if isinstance(name, str)}
    if isinstance(value, list | tuple):
        return {str(place): part for place, part in enumerate(value[:_MOST_VALUES])}
    if isinstance(value, functools.partial):
        return {"function": value.func, "arguments": value.args, **value.keywords}
    if inspect.ismethod(value):
        return {"self": value.__self__}
    if inspect.isfunction(value):
        return _parts_of_function(value)
    return _attributes(value)


def _parts_of_function(function: Any) -> dict[str, object]:
    """Its code, its defaults and the variables that it encloses, which tell lambdas apart."""
    code = function.__code__
    constants = [constant for constant in code.co_consts if isinstance(constant, int | float | str)]
    parts: dict[str, object] = {"code": short_hash((code.co_code, code.co_names, constants))}

    defaults = function.__defaults__ or ()
    names = code.co_varnames[code.co_argcount - len(defaults) : code.co_argcount]
    parts |= dict(zip(names, defaults, strict=False)) | (function.__kwdefaults__ or {})
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            parts[name] = cell.cell_contents
        except ValueError:
            # The enclosing function has not assigned this variable yet.
            continue
    return parts


def _attributes(value: object) -> dict[str, object]:
    """The public attributes, and those private ones that are formulas or the class's arguments."""
    attributes = dict(getattr(value, "__dict__", {}))
    if isinstance(value, nn.Module):
        for registry in (value._parameters, value._buffers, value._modules):
            attributes |= dict(registry.items())

    constructor = getattr(type(value).__init__, "__code__", None)
    arguments = () if constructor is None else constructor.co_varnames
    return {
        name.lstrip("_"): part
        for name, part in attributes.items()
        if not name.startswith("_")
        or name.lstrip("_") in arguments
        or isinstance(part, Program | Scalar)
    }
