"""Which columns of a table hold time, states, inputs and episodes."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sirl_torch._base.errors import InputError, suggest


def _plain(name: object) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().strip(" \"'\t").split())


def _without_unit(name: object) -> str:
    return re.sub(r"\s*[(\[].*[)\]]$", "", _plain(name))


@dataclass(frozen=True)
class Found:
    """Positions in the table's header."""

    time: int
    states: list[int]
    inputs: list[int]
    episode: int | None


@dataclass(frozen=True)
class Columns:
    """Names match in any letter case, with or without a unit in brackets.

    By default they are t (or time), x1.., u1.. and, if it is there, episode.
    """

    time: str | None = None
    states: Sequence[str] | None = None
    inputs: Sequence[str] | None = None
    episode: str | None = None

    def __post_init__(self) -> None:
        for key in ("states", "inputs"):
            names = getattr(self, key)
            if names is not None and not (isinstance(names, list | tuple) and names):
                raise InputError(key, f"got {names!r}; give a list of column names")

    def score(self, header: Sequence[Any]) -> int:
        """How many of the names in a row are wanted."""
        named = [
            self.time or "t",
            self.episode or "episode",
            *(self.states or ()),
            *(self.inputs or ()),
        ]
        wanted = {form(name) for name in named for form in (_plain, _without_unit)}
        return sum(
            name in wanted or bool(re.fullmatch(r"[xu]_?\d+|time|timestamp", name))
            for name in map(_without_unit, header)
        )

    def find(self, header: Sequence[Any], where: str) -> Found:
        def position(names: Sequence[str], key: str, *, optional: bool = False) -> Any:
            for form in (str, _plain, _without_unit):
                for name in names:
                    hits = [i for i, column in enumerate(header) if form(column) == form(name)]
                    if len(hits) > 1:
                        raise InputError(
                            where, f"has {len(hits)} columns named {name!r}; rename one"
                        )
                    if hits:
                        return hits[0]
            if optional:
                return None
            fix = suggest(names[0], (str(column)[:40] for column in header))
            raise InputError(where, f"has no column {names[0]!r}; name it with data.{key} ({fix})")

        def numbered(names: Sequence[str] | None, letter: str, key: str) -> list[int]:
            if names is not None:
                return [position([str(name)], key) for name in names]
            matches = [re.fullmatch(letter + r"_?(\d+)", _without_unit(c)) for c in header]
            numbers = [int(match[1]) for match in matches if match]
            if not numbers:
                return [position([f"{letter}1", letter], key)]
            wanted = range(min(*numbers, 1), max(numbers) + 1)
            return [position([f"{letter}{i}", f"{letter}_{i}"], key) for i in wanted]

        found = Found(
            position([self.time] if self.time else ["t", "time", "timestamp"], "time"),
            numbered(self.states, "x", "states"),
            numbered(self.inputs, "u", "inputs"),
            position([self.episode or "episode"], "episode", optional=not self.episode),
        )
        used = [found.time, *found.states, *found.inputs]
        if len(set(used)) < len(used):
            raise InputError(where, "one column is named twice among time, states and inputs")
        return found
