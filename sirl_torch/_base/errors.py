"""The errors that users are meant to read, and the wording of their fixes.

This module does not import torch, so that the command line can refuse bad input quickly.
"""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType

# A formula or a plant that uses one of these names depends on time, which no problem may.
TIME_NAMES = ("t", "time")
HOW_TO_AVOID_TIME = (
    "generate the signal by further states, and list them in problem.exogenous; sin(t) is the "
    "first of two with dw1/dt = w2 and dw2/dt = -w1"
)


class InputError(ValueError):
    """Bad input. `key` names the argument, config key or file; `detail` gives cause and fix.

    Args:
        key: What was wrong.
        detail: Why, and the fix.

    Examples:
        >>> try:
        ...     sirl.make_problem("f16", R=[0])
        ... except sirl.InputError as error:
        ...     print(error.key)
        R
    """

    def __init__(self, key: str, detail: str) -> None:
        super().__init__(key, detail)
        self.key = key
        self.detail = detail

    def __str__(self) -> str:
        return f"{self.key}: {self.detail}"


class TrialFailed(InputError):
    """The plant could not be run as a solver asked. What a fit has found so far still stands."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed.

    Examples:
        >>> issubclass(sirl.MissingExtraError, ImportError)
        True
    """


class Untraceable(Exception):
    """A function does something that a fixed list of tensor operations cannot."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module}, which comes with the '{extra}' extra: "
            f'run pip install ".[{extra}]" in the sirl-torch checkout'
        ) from error


def suggest(name: object, known: Iterable[str]) -> str:
    """The fix for an unknown name: the closest known one, or else all of them."""
    options = sorted(known)
    close_matches = difflib.get_close_matches(str(name), options, n=1)
    if close_matches:
        return f"did you mean '{close_matches[0]}'?"
    return f"choose from {', '.join(options)}"


def choice(key: str, name: object, known: Iterable[str]) -> str:
    """The `name` that a user chose for the setting `key`, if it is one of the `known` ones."""
    options = list(known)
    if not isinstance(name, str) or name not in options:
        raise InputError(key, f"unknown name {name!r}; {suggest(name, options)}")
    return name
