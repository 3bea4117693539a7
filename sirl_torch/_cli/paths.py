"""The keys whose values are paths, and the folder from which those count."""

import copy
import glob
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

# These name what a job reads.
INPUT_PATH_KEYS = ("data.path", "problem.path", "resume", "networks.run")


def from_starting_folder(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings, whose paths count from where the command was given, even if Hydra has left."""
    hydra = HydraConfig.get()
    if not hydra.job.chdir:
        return settings
    settings = copy.deepcopy(settings)
    for key in INPUT_PATH_KEYS:
        group, _, name = key.rpartition(".")
        node = settings.get(group) if group else settings
        if isinstance(node, dict) and node.get(name) is not None:
            node[name] = _within(Path(hydra.runtime.cwd), node[name])
    return settings


def _within(folder: Path, value: object) -> str | list:
    """A path, a pattern or a list of them, in full."""
    if isinstance(value, list):
        return [_within(folder, entry) for entry in value]
    path = Path(str(value)).expanduser()
    is_pattern = glob.has_magic(str(path)) and not (folder / path).exists()
    if is_pattern:
        # The folder's own name may hold brackets, which are no part of the pattern.
        folder = Path(glob.escape(str(folder)))
    return str(folder / path)
