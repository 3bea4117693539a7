"""The code that a config's `_target_` keys name, and which of it a stored config may run.

A run folder may come from anyone. So its config may call only:

- what the user's own command names too;
- this package's makers of networks and problems;
- the classes of `sirl_torch` and `torch.nn`, except those that write files or load code;
- what is defined in the user's folders, outside the run folder.
"""

import importlib
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import sirl_torch
from sirl_torch._base.errors import InputError

_TRUSTED_FUNCTIONS = {
    "sirl_torch.basis_networks",
    "sirl_torch.make_networks",
    "sirl_torch.make_problem",
    "sirl_torch.whiten",
    "sirl_torch._cli.assembly.networks_of_run",
}
_MODULES_OF_TRUSTED_CLASSES = ("sirl_torch", "torch.nn")
# This matches "${name:", with which OmegaConf calls a resolver. That could make a `_target_`.
_RESOLVER_CALL = re.compile(r"\$\{[^}]*:")


def targets(settings: Mapping[str, Any]) -> set[str]:
    """The values of all `_target_` keys, at any depth."""
    return {str(value) for key, value in _leaves(settings) if key == "_target_"}


def source_of(target: str, folders: Sequence[Path]) -> Path | None:
    """The file in the user's `folders` that holds a target, found without importing anything."""
    *module_parts, _ = target.split(".")
    if not module_parts or module_parts[0] == "sirl_torch":
        return None
    if not all(part.isidentifier() for part in module_parts):
        return None
    for folder in folders:
        module = folder.joinpath(*module_parts)
        for file in (module / "__init__.py", module.with_suffix(".py")):
            if file.is_file():
                return file.resolve()
    return None


def refuse_foreign_code(
    stored: Mapping[str, Any], composed: Mapping[str, Any], folders: Sequence[Path], run: Path
) -> None:
    """Raise an `InputError` if stored settings would run code that the user has not chosen.

    Args:
        stored: The settings from the run folder.
        composed: The settings that the user's command made, which are trusted.
        folders: Where the user's code is.
        run: The run folder.
    """
    for _, value in _leaves(stored):
        if isinstance(value, str) and _RESOLVER_CALL.search(value):
            raise InputError("resume", f"its config calls a resolver, in {value[:60]!r}; remove it")

    fmu = _fmu_path(stored)
    if fmu is not None and fmu != _fmu_path(composed):
        raise InputError(
            "resume",
            f"its config would run the code in {fmu!r}; if you trust it, add problem=fmu and "
            "problem.path=... to the command",
        )

    for target in sorted(targets(stored) - targets(composed) - _TRUSTED_FUNCTIONS):
        if not _is_trusted_class(target) and not _is_users_code(target, folders, run):
            raise InputError(
                "resume",
                f"its config would call {target!r}, which is neither a class of sirl-torch nor "
                "defined in the working directory or --config-dir; if you trust it, give it on "
                "the command line",
            )


def _fmu_path(settings: Mapping[str, Any]) -> object:
    problem = settings.get("problem")
    return problem.get("path") if isinstance(problem, dict) else None


def _is_trusted_class(target: str) -> bool:
    module_name, _, name = target.rpartition(".")
    if module_name not in _MODULES_OF_TRUSTED_CLASSES:
        return False
    member = getattr(importlib.import_module(module_name), name, None)
    if not isinstance(member, type):
        return False
    # A callback may write files, and an FMU runs its own code.
    return not issubclass(member, sirl_torch.Callback | sirl_torch.FmuPlant)


def _is_users_code(target: str, folders: Sequence[Path], run: Path) -> bool:
    """Whether a file in the user's folders, and outside the run's, defines the target."""
    source = source_of(target, folders)
    if source is None or source.is_relative_to(run.resolve()):
        return False
    module_name, _, name = target.rpartition(".")
    module = importlib.import_module(module_name)
    # Python may have found a module of the same name elsewhere.
    is_that_file = Path(module.__file__ or "").resolve() == source
    # The file may merely import the name, as in "from os import mkdir".
    member = getattr(module, name, None)
    is_defined_there = getattr(member, "__module__", None) == module_name
    return is_that_file and is_defined_there


def _leaves(tree: object, key: str = "") -> Iterator[tuple[str, object]]:
    """Every plain value in nested dictionaries and lists, with the last part of its key."""
    if isinstance(tree, dict):
        for name, value in tree.items():
            yield from _leaves(value, str(name))
    elif isinstance(tree, list):
        for index, value in enumerate(tree):
            yield from _leaves(value, str(index))
    else:
        yield key, tree
