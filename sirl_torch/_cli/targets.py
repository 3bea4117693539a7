"""The code that a config's `_target_` keys name, and which of it a stored config may run."""

import importlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import sirl_torch
from sirl_torch._base.errors import InputError

_FACTORIES = {
    *(
        f"sirl_torch.{name}"
        for name in ("make_networks", "basis_networks", "make_problem", "whiten")
    ),
    "sirl_torch._cli.assembly.networks_of_run",
}


def _leaves(tree: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(tree, dict | list):
        for name, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from _leaves(value, str(name))
    else:
        yield key, tree


def targets(settings: Any) -> set[str]:
    return {str(value) for key, value in _leaves(settings) if key == "_target_"}


def source_of(target: str, folders: Sequence[Path]) -> Path | None:
    """The user's file that holds a target, found without importing anything."""
    parts = target.split(".")[:-1]
    if not parts or not all(part.isidentifier() for part in parts) or parts[0] == "sirl_torch":
        return None
    stems = [folder.joinpath(*parts) for folder in folders]
    files = (file for stem in stems for file in (stem / "__init__.py", stem.with_suffix(".py")))
    return next((file.resolve() for file in files if file.is_file()), None)


def refuse_foreign_code(stored: Any, own: Any, folders: Sequence[Path], run: Path) -> None:
    """A run folder may come from anyone. `own` is what the user's command composed."""
    for _, value in _leaves(stored):
        if isinstance(value, str) and re.search(r"\$\{[^}]*:", value):
            raise InputError("resume", f"its config calls a resolver, in {value[:60]!r}; remove it")
    unit = stored["problem"].get("path") if isinstance(stored.get("problem"), dict) else None
    if unit is not None and unit != own["problem"].get("path"):
        raise InputError(
            "resume",
            f"its config would run the code in {unit!r}; if you trust it, add problem=fmu and "
            "problem.path=... to the command",
        )
    for target in sorted(targets(stored) - targets(own) - _FACTORIES):
        if not _is_allowed(target, folders, run.resolve()):
            raise InputError(
                "resume",
                f"its config would call {target!r}, which is neither a class of sirl-torch nor "
                "defined in the working directory or --config-dir; if you trust it, give it on "
                "the command line",
            )


def _is_allowed(target: str, folders: Sequence[Path], run: Path) -> bool:
    module, _, name = target.rpartition(".")
    if module in ("sirl_torch", "torch.nn"):
        found = getattr(importlib.import_module(module), name, None)
        return isinstance(found, type) and not issubclass(
            found, (sirl_torch.Callback, sirl_torch.FmuPlant)
        )
    source = source_of(target, folders)
    if source is None or source.is_relative_to(run):
        return False
    loaded = importlib.import_module(module)
    # Not a module of the same name elsewhere, and not something that the file merely imports.
    defined = getattr(getattr(loaded, name, None), "__module__", None) == module
    return defined and Path(loaded.__file__ or "").resolve() == source
