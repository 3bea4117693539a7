"""The command line, rewritten so that Hydra's override grammar reads it as the user meant it."""

import re
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from sirl_torch._cli.paths import INPUT_PATH_KEYS

# The values of these keys are paths.
_PATH_KEYS = (*INPUT_PATH_KEYS, "hydra.run.dir", "hydra.sweep.dir")
# Keys that begin with these are the arguments of a module of the user's.
_MODULE_PREFIXES = (
    "networks.critic.",
    "networks.actor.",
    "model.",
    "problem.advantage.",
    "fit.algorithm.",
    "identifier.module.",
)
# This matches null, quoted text, a list, and a value with an interpolation.
_HYDRA_SYNTAX = re.compile(r"""null$|['"\[]|.*\$\{""")


def quote_paths(arguments: list[str]) -> list[str]:
    """The arguments with each path in quotes, so that it may hold spaces, commas or brackets."""
    is_sweep = "-m" in arguments or "--multirun" in arguments
    rewritten = []
    for argument in arguments:
        key, _, value = argument.partition("=")
        if key in _PATH_KEYS and _is_plain_path(value, is_sweep):
            rewritten.append(f"{key}={_quoted(value)}")
        else:
            rewritten.append(argument)
    return rewritten


def allow_module_keys(arguments: list[str]) -> list[str]:
    """The arguments with Hydra's "++", which adds or overrides, before the keys of a module.

    The keys of a user's module cannot be listed ahead, and Hydra refuses a key that is not listed.
    """
    return [
        f"++{argument}" if argument.startswith(_MODULE_PREFIXES) else argument
        for argument in arguments
    ]


def _is_plain_path(value: str, is_sweep: bool) -> bool:
    """Whether a value is a path as it stands. If it looks like Hydra's syntax, it must exist."""
    if not value:
        return False
    lists_choices = is_sweep and "," in value
    if lists_choices or _HYDRA_SYNTAX.match(value):
        return _exists(value)
    return True


def _quoted(path: str) -> str:
    """The path as a quoted string of Hydra's, in which nothing is interpolated."""
    escaped = path.replace("${", r"\${")
    return QuotedString(escaped, Quote.single).with_quotes()


def _exists(text: str) -> bool:
    try:
        return Path(text).exists()
    except OSError:
        # The text is too long to be a path.
        return False
