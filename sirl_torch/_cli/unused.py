"""Keys on the command line that the chosen method would not read."""

from collections.abc import Iterable
from typing import Any

from sirl_torch._base.errors import InputError

_ITERATIONS = ("model_based", "integral", "exploring", "exploring_recursive", "value_iteration")
_SIMULATED = ("online", "fit", *_ITERATIONS)
# The methods that read a key, or else its group. Keys that are not here are read by all.
READERS = {
    "data": ("log",),
    "gymnasium": ("gymnasium",),
    "policy_iteration": _ITERATIONS,
    "fit": ("fit", "log"),
    "fit.episodes": ("fit", "log", *_ITERATIONS),
    "fit.instruments": ("log",),
    "optimizer": ("fit", "log"),
    "period": ("fit", "log"),
    "model": ("fit", "log", "gymnasium"),
    "duration": ("online", "fit", "log"),
    "window": (*_SIMULATED, "log"),
    "exploration": (*_SIMULATED, "log"),
    "verdict_duration": (*_SIMULATED, "log"),
    **dict.fromkeys(("law", "solver", "episodes", "engine", "initial_state"), ("online",)),
}


def reads(method: str, key: str) -> bool:
    return method in READERS.get(key, READERS.get(key.partition(".")[0], (method,)))


def refuse_unused(given: Iterable[str], settings: dict[str, Any], method: str) -> None:
    """An option that would be dropped is refused. Every method but the online one is eager."""
    for key in given:
        value: Any = settings
        for part in key.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        unset = value is None or (key == "engine" and value in ("auto", "eager"))
        if not unset and not reads(method, key):
            raise InputError(key, f"has no effect on this run ({method}); leave it out")
    only_for = settings["networks"].get("only_for")
    own = "networks.critic", "networks.actor"
    chosen = any(key.partition(".")[0] == "networks" and not key.startswith(own) for key in given)
    if chosen and only_for not in (None, settings["problem"].get("name")):
        raise InputError(
            "networks", f"these are for problem={only_for} alone; choose networks=quadratic"
        )
