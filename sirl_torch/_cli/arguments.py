"""The command line, made fit for Hydra's override grammar."""

import re
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

_PATH_KEYS = (
    "data.path",
    "problem.path",
    "resume",
    "networks.run",
    "hydra.run.dir",
    "hydra.sweep.dir",
)
_OWN = "networks.critic.", "networks.actor.", "model."


def quote_paths(arguments: list[str]) -> list[str]:
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    quoted = []
    for argument in arguments:
        key, _, value = argument.partition("=")
        if key in _PATH_KEYS and value:
            syntax = re.match(r"""null$|['"\[]|.*\$\{""", value) or (sweeping and "," in value)
            if not syntax or _exists(value):
                text = QuotedString(value.replace("${", r"\${"), Quote.single).with_quotes()
                argument = f"{key}={text}"
        quoted.append(argument)
    return quoted


def add_own_keys(arguments: list[str]) -> list[str]:
    """The keys of a user's module cannot be listed ahead, and would need Hydra's +."""
    return [f"++{argument}" if argument.startswith(_OWN) else argument for argument in arguments]


def _exists(text: str) -> bool:
    try:
        return Path(text).exists()
    except OSError:  # too long to be a path
        return False
