"""The defaults that depend on other settings, so that a job is the run that Python would make."""

from collections.abc import Mapping, Sequence
from typing import Any

import yaml

from sirl_torch._base.errors import InputError
from sirl_torch._base.paths import CONFIG_DIR

Settings = dict[str, Any]

# These keys of a problem state its plant.
_PLANT_KEYS = ("name", "plant", "f", "g")
_KEYS_OF_SINUSOIDS = ("count", "max_frequency", "stratified")


def without_case1_elsewhere(
    settings: Settings, given: Sequence[str], choices: Mapping[str, object]
) -> Settings:
    """The settings without Case 1's window, duration and signal, unless the plant is the paper's.

    Args:
        settings: The resolved config.
        given: The keys that the command line set. They stay as they are.
        choices: The chosen file of each group.
    """
    if choices.get("experiment") != "case1" or _has_papers_plant(settings["problem"]):
        return settings
    settings = dict(settings)
    case1 = _packaged("experiment/case1")
    for key in ("window", "duration"):
        if key not in given and settings[key] == case1[key]:
            settings[key] = None

    exploration = settings["exploration"]
    if "exploration" in given or choices.get("exploration") != "paper":
        return settings
    papers = _packaged("exploration/sinusoids") | _packaged("exploration/paper")
    users_keys = {
        key: value
        for key, value in exploration.items()
        if f"exploration.{key}" in given or value != papers.get(key)
    }
    return {**settings, "exploration": _packaged("exploration/auto") | users_keys}


def with_chosen_exploration(settings: Settings) -> Settings:
    """The settings with `exploration=auto` replaced by the signal that it stands for."""
    node = settings.get("exploration")
    if not isinstance(node, dict) or not node.keys() >= _packaged("exploration/auto").keys():
        return settings
    keys = {key: value for key, value in node.items() if value is not None}
    if "_target_" in keys:
        # A class of the user's need not take the keys that were left open.
        return {**settings, "exploration": keys}

    of_sinusoids = [key for key in _KEYS_OF_SINUSOIDS if key in keys]
    if of_sinusoids and "hold" in keys:
        raise InputError(
            "exploration.hold",
            f"is of steps, and exploration.{of_sinusoids[0]} of sinusoids; give only one",
        )
    has_law = bool(settings.get("law"))
    is_online = settings["method"] == "online" or (settings["method"] == "auto" and has_law)
    takes_sinusoids = of_sinusoids or (is_online and "hold" not in keys)
    signal = "sinusoids" if takes_sinusoids else "steps"
    return {**settings, "exploration": _packaged(f"exploration/{signal}") | keys}


def _has_papers_plant(problem: object) -> bool:
    benchmark = _packaged("problem/benchmark")
    if not isinstance(problem, dict):
        return False
    return all(problem.get(key) == benchmark.get(key) for key in _PLANT_KEYS)


def _packaged(name: str) -> Settings:
    """The keys of one of the package's config files, without those of its defaults."""
    keys = yaml.safe_load((CONFIG_DIR / f"{name}.yaml").read_text("utf-8"))
    keys.pop("defaults", None)
    return keys
