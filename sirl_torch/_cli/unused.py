"""Keys on the command line that the chosen method would not read. They are refused, not dropped."""

from collections.abc import Sequence

from sirl_torch._base.errors import InputError
from sirl_torch._cli.job import Settings

_FITS = ("fit", "log")
_ITERATIONS = ("model_based", "integral", "exploring", "exploring_recursive", "value_iteration")
_ALL_BUT_GYMNASIUM = ("online", *_FITS, *_ITERATIONS)

# This table gives the methods that read a key, or any key of a group. All read the other keys.
_READERS = {
    "law": ("online",),
    "solver": ("online",),
    "episodes": ("online",),
    "engine": ("online",),
    "metrics_interval": ("online",),
    "initial_state": ("online",),
    "fit": _FITS,
    "fit.episodes": (*_FITS, *_ITERATIONS),
    "fit.instruments": ("log",),
    "algorithm": _FITS,
    "optimizer": _FITS,
    "period": _FITS,
    "model": (*_FITS, "gymnasium"),
    "identifier": (*_FITS, "gymnasium"),
    "data": ("log",),
    "gymnasium": ("gymnasium",),
    "policy_iteration": _ITERATIONS,
    "duration": ("online", *_FITS),
    "window": _ALL_BUT_GYMNASIUM,
    "exploration": _ALL_BUT_GYMNASIUM,
    "verdict_duration": _ALL_BUT_GYMNASIUM,
}


def reads(method: str, key: str) -> bool:
    """Whether a method reads this dotted key."""
    group, _, _ = key.partition(".")
    readers = _READERS.get(key) or _READERS.get(group)
    return readers is None or method in readers


def refuse_unused(given: Sequence[str], settings: Settings, method: str) -> None:
    """Raise an `InputError` for the first of the `given` keys that would have no effect."""
    for key in given:
        if not reads(method, key) and _asks_for_something(settings, key):
            raise InputError(key, f"has no effect on this run ({method}); leave it out")
    _refuse_networks_of_another_problem(given, settings)
    _refuse_two_choices(given, settings)


def _asks_for_something(settings: Settings, key: str) -> bool:
    """Whether the key's value says more than leaving it out would."""
    value: object = settings
    for name in key.split("."):
        value = value.get(name) if isinstance(value, dict) else None
    if key == "engine":
        # Every method but the online one is eager.
        return value not in (None, "auto", "eager")
    return value is not None


def _refuse_networks_of_another_problem(given: Sequence[str], settings: Settings) -> None:
    """Such networks give way to quadratic ones, unless the command line has asked for them."""
    only_for = settings["networks"].get("only_for")
    if only_for in (None, settings["problem"].get("name")):
        return
    for key in given:
        group, _, _ = key.partition(".")
        is_users_module = key.startswith(("networks.critic", "networks.actor"))
        if group == "networks" and not is_users_module:
            raise InputError(
                "networks", f"these are for problem={only_for} alone; choose networks=quadratic"
            )


def _refuse_two_choices(given: Sequence[str], settings: Settings) -> None:
    """Refuse `algorithm` or `identifier` beside the key whose place that group takes."""
    has_fit_algorithm = "fit.algorithm" in given or settings["fit"]["algorithm"] != "auto"
    if settings["algorithm"] is not None and has_fit_algorithm:
        raise InputError("algorithm", "and fit.algorithm each choose the algorithm; give only one")
    if settings["identifier"] is not None and settings["model"] is not None:
        raise InputError("identifier", "and model each choose how an ODE is fitted; give only one")
