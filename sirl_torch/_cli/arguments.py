"""Paths on the command line, which Hydra's override grammar would otherwise read as syntax."""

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


def _exists(text: str) -> bool:
    try:
        return Path(text).exists()
    except OSError:  # too long to be a path
        return False
