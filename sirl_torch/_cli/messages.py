"""Errors from Hydra and the library as one line that names the key and the fix."""

import re
from collections.abc import Iterator
from typing import Any

import yaml
from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from sirl_torch._base.errors import InputError, MissingExtraError, suggest
from sirl_torch._base.paths import CONFIG_DIR

BAD_INPUT_ERRORS = (
    InputError,
    MissingExtraError,
    HydraException,
    OmegaConfBaseException,
    yaml.YAMLError,
    NotADirectoryError,
    FileExistsError,
    PermissionError,
)
# The library's argument names where the config calls them something else.
_CONFIG_KEYS = {
    "folder": "hydra.run.dir",
    "bound": "episodes.bound",
    "fallback": "episodes.fallback",
    "rates": "batch.rates",
    "rate": "batch.rates",
    "amplitude": "batch.amplitudes",
    "seeds": "batch.seeds",
    "rounds": "fit.rounds",
    "episodes": "fit.episodes",
    "crease": "fit.crease",
    "continuation": "fit.continuation",
    "instruments": "fit.instruments",
    "initial_gain": "policy_iteration.initial_gain",
    "iterations": "policy_iteration.iterations",
}


def _keys(tree: Any, prefix: str) -> Iterator[str]:
    for key, value in tree.items() if isinstance(tree, dict) else ():
        if key not in ("defaults", "hydra", "_target_"):
            yield prefix + key
            yield from _keys(value, f"{prefix}{key}.")


def known_keys() -> set[str]:
    """Every key of every packaged file, and the names of the groups."""
    keys = set(_keys(yaml.safe_load((CONFIG_DIR / "config.yaml").read_text("utf-8")), ""))
    for group in ("problem", "networks", "law", "exploration", "optimizer"):
        for path in (CONFIG_DIR / group).glob("*.yaml"):
            # A pattern, since parsing every matrix would take a noticeable time.
            names = re.findall(r"^([A-Za-z]\w*):", path.read_text("utf-8"), re.MULTILINE)
            keys |= {group, *(f"{group}.{name}" for name in names if name != "defaults")}
    return keys | {"experiment", "launcher"}


def explain(error: BaseException) -> str:
    text = str(error)
    if isinstance(error, InputError):
        return f"{_CONFIG_KEYS.get(error.key, error.key)}: {error.detail}"
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        if group == "hydra/launcher":
            return f"launcher: {name} comes with the 'sweeps' extra: pip install \".[sweeps]\""
        return f"{group}: unknown name {name!r}; {suggest(name, error.options or [])}"
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key}: has no value; add {error.full_key}=..."
    if found := re.search(r"Could not override '([^']+)'", text):
        key, known = found[1], known_keys()
        if key in known:
            group = key.partition(".")[0]
            return f"{key}: the chosen {group} has no such key; choose another with {group}=NAME"
        return f"{key}: unknown key; {suggest(key, known)} (sirl --cfg job lists the keys)"
    if isinstance(error, OSError):
        return f"{error}; choose another path, or another hydra.run.dir"
    if override := getattr(error, "override", None):
        return f"{override}: cannot be parsed; write key=value, and quote text as key=\"'text'\""
    return " ".join(text.split())
