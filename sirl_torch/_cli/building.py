"""The objects that a config's nodes describe, built with a seed and with errors that name a key."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import stream
from sirl_torch._cli.job import Settings


def build(settings: Settings, group: str, make: Callable[..., object] | None = None) -> Any:
    """The object that a group's `_target_` names, or else `make` called with the group's keys.

    A group that is not set gives None.
    """
    node = settings.get(group)
    if node is not None and not isinstance(node, dict):
        raise InputError(group, f"got {node!r}; set its keys one by one, as {group}.KEY=VALUE")
    with errors_under(group), seeded(settings["seed"], group):
        built = instantiated(node)
        if make is not None and isinstance(built, dict):
            return make(**built)
        return built


def build_at(key: str, node: object, seed: int) -> Any:
    """The value of a dotted `key`: a node with `_target_`, a list of them, or a plain value."""
    with errors_under(key), seeded(seed, key):
        return instantiated(node)


def instantiated(node: object) -> Any:
    """The node with every `_target_` in it called, at any depth. A plain value stays as it is."""
    if isinstance(node, dict | list):
        return instantiate(node, _convert_="all")
    return node


@contextmanager
def seeded(seed: int, purpose: str) -> Iterator[None]:
    """Seed torch's global generator for a block, since the layers of torch.nn draw from it."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(stream(seed, purpose).initial_seed())
        yield


@contextmanager
def errors_under(group: str) -> Iterator[None]:
    """Turn a block's errors into bad input that names its key in full, such as "problem.R"."""
    try:
        yield
    except (InputError, InstantiationException, TypeError) as error:
        cause = _without_hydras_wrappers(error)
        if not isinstance(cause, InputError):
            raise InputError(group, f"{cause}; check its keys and any _target_") from error
        # Any other key is a path, or is in full already.
        is_argument = cause.key.isidentifier() and cause.key != group
        key = f"{group}.{cause.key}" if is_argument else cause.key
        raise InputError(key, cause.detail) from error


def _without_hydras_wrappers(error: BaseException) -> BaseException:
    while isinstance(error, InstantiationException) and error.__cause__ is not None:
        error = error.__cause__
    return error
