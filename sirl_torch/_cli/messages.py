"""Errors from Hydra and the library as one line that names the key and the fix."""

import re
from collections.abc import Iterable, Iterator

import yaml
from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from sirl_torch._base.errors import InputError, MissingExtraError, suggest
from sirl_torch._base.paths import CONFIG_DIR

# These errors mean that the user must change the command. Any other is a fault in the code.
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
# These arguments of the library have another name in the config.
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
# Each of these folders of the config holds a file for each choice.
_GROUPS = ("problem", "networks", "law", "exploration", "optimizer", "algorithm", "identifier")
# These keys speak to Hydra, and are no settings.
_HYDRA_KEYS = ("defaults", "hydra", "_target_")
_TOP_LEVEL_KEY = re.compile(r"^([A-Za-z]\w*):", re.MULTILINE)


def explain(error: BaseException) -> str:
    """One of the `BAD_INPUT_ERRORS` as a line of the form "key: what is wrong; the fix"."""
    if isinstance(error, InputError):
        key = _CONFIG_KEYS.get(error.key, error.key)
        return f"{key}: {error.detail}"
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        return _explain_missing_file(error.missing_cfg_file, error.options or [])
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key}: has no value; add {error.full_key}=..."

    # Hydra has no class for an unknown key, so its message is searched.
    refused_override = re.search(r"Could not override '(?P<key>[^']+)'", str(error))
    if refused_override:
        return _explain_unknown_key(refused_override["key"])
    if isinstance(error, OSError):
        return f"{error}; choose another path, or another hydra.run.dir"
    unparsed = getattr(error, "override", None)
    if unparsed:
        return f"{unparsed}: cannot be parsed; write key=value, and quote text as key=\"'text'\""
    return " ".join(str(error).split())


def _explain_missing_file(config_file: str, choices: Iterable[str]) -> str:
    """The line for `group=name`, if Hydra has no config file "group/name"."""
    group, _, name = config_file.rpartition("/")
    if group == "hydra/launcher":
        return f"launcher: {name} comes with the 'sweeps' extra: pip install \".[sweeps]\""
    if config_file == "hydra/sweeper/optuna":
        return "hydra/sweeper: optuna comes with the 'optuna' extra: pip install \".[optuna]\""
    return f"{group}: unknown name {name!r}; {suggest(name, choices)}"


def _explain_unknown_key(key: str) -> str:
    """The line for a key that the composed config lacks, though another choice may have it."""
    known = known_keys()
    if key in known:
        group, _, _ = key.partition(".")
        return f"{key}: the chosen {group} has no such key; choose another with {group}=NAME"
    return f"{key}: unknown key; {suggest(key, known)} (sirl --cfg job lists the keys)"


def known_keys() -> set[str]:
    """Every dotted key of every packaged file, and the names of the groups."""
    main_config = yaml.safe_load((CONFIG_DIR / "config.yaml").read_text("utf-8"))
    keys = {"experiment", "launcher", *_GROUPS, *_dotted_keys(main_config)}
    for group in _GROUPS:
        for path in (CONFIG_DIR / group).glob("*.yaml"):
            # A pattern finds the keys, since parsing every matrix would take a noticeable time.
            names = _TOP_LEVEL_KEY.findall(path.read_text("utf-8"))
            keys.update(f"{group}.{name}" for name in names if name != "defaults")
    return keys


def _dotted_keys(tree: object, prefix: str = "") -> Iterator[str]:
    """The keys at every depth of nested dictionaries, such as "fit" and "fit.rounds"."""
    if not isinstance(tree, dict):
        return
    for key, value in tree.items():
        if key not in _HYDRA_KEYS:
            yield prefix + key
            yield from _dotted_keys(value, f"{prefix}{key}.")
