"""Which columns of a table hold time, states, inputs and episodes."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sirl_torch._base.checks import count, positive, vector
from sirl_torch._base.errors import InputError, suggest
from sirl_torch.io.logs.time_units import names_time


def _plain(name: object) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().strip(" \"'\t").split())


def _without_unit(name: object) -> str:
    return re.sub(r"\s*[(\[].*[)\]]$", "", _plain(name))


def _bare(name: object) -> str:
    """Also without the mark of a comment line, or a unit after a slash."""
    return re.sub(r"\s*/.*", "", _without_unit(name).lstrip("#% ")) or _plain(name)


Column = str | int  # a name, or a position counted from 0


@dataclass(frozen=True)
class Found:
    """Positions in the table's header."""

    time: int | None
    measured: list[int]
    inputs: list[int]
    episode: int | None


@dataclass(frozen=True, kw_only=True)
class Columns:
    """Which columns to read, and how. `read_log` describes each option."""

    time: Column | None = None
    states: Sequence[Column] | None = None
    outputs: Sequence[Column] | None = None
    inputs: Sequence[Column] | None = None
    disturbances: Sequence[Column] | None = None
    episode: Column | None = None
    period: float | None = None
    time_unit: str | None = None
    span: Sequence[float] | None = None
    hold: str = "held"
    decimal: str | None = None

    def __post_init__(self) -> None:
        for key in ("states", "outputs", "inputs", "disturbances"):
            names = getattr(self, key)
            if names is not None and not (isinstance(names, list | tuple) and names):
                raise InputError(key, f"got {names!r}; give a list of column names")
        if self.states is not None and self.outputs is not None:
            raise InputError("outputs", "take the place of data.states; give one of the two")
        if self.period is not None:
            positive("period", self.period)
            if self.time is not None or self.time_unit is not None:
                raise InputError("period", "is for a log with no time column; leave out one")
        if self.span is not None:
            low, high = vector("span", self.span, 2, finite=False).tolist()
            if not 0 <= low < high:
                raise InputError("span", f"got {self.span}; give [from, to] with 0 <= from < to")

    @property
    def measured(self) -> Sequence[Column] | None:
        return self.outputs or self.states

    @property
    def driving(self) -> list[Column]:
        return [*(self.inputs or ()), *(self.disturbances or ())]

    @property
    def by_number(self) -> bool:
        chosen = [*(self.measured or ["x"]), *(self.inputs or ["u"]), *self.driving]
        return all(isinstance(column, int) for column in chosen)

    def score(self, header: Sequence[Any]) -> int:
        """How many of the names in a row are wanted."""
        named = [self.time, self.episode or "episode", *(self.measured or ()), *self.driving]
        wanted = {_bare(name) for name in named if isinstance(name, str)}
        return sum(
            _bare(name) in wanted
            or bool(re.fullmatch(r"[xu]_?\d+", _bare(name)))
            or names_time(str(name))
            for name in header
        )

    def find(self, header: Sequence[Any], where: str) -> Found:
        def position(names: Sequence[Column], key: str, *, optional: bool = False) -> Any:
            if isinstance(names[0], int):
                return count(key, names[0], least=0, most=len(header) - 1)
            for form in (str, _plain, _without_unit, _bare):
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
            other = ", or give data.period" * (key == "time")
            raise InputError(
                where, f"has no column {names[0]!r}; name it with data.{key}{other} ({fix})"
            )

        def numbered(names: Sequence[Column] | None, letter: str, key: str) -> list[int]:
            if names is not None:
                return [position([name], key) for name in names]
            matches = [re.fullmatch(letter + r"_?(\d+)", _bare(c)) for c in header]
            numbers = [int(match[1]) for match in matches if match]
            if not numbers:
                return [position([f"{letter}1", letter], key)]
            wanted = range(min(*numbers, 1), min(max(numbers), len(header) + 1) + 1)
            return [position([f"{letter}{i}", f"{letter}_{i}"], key) for i in wanted]

        measured = numbered(self.measured, "x", "outputs" if self.outputs else "states")
        inputs, time = numbered(self.inputs, "u", "inputs"), None
        inputs += [position([name], "disturbances") for name in self.disturbances or ()]
        if self.period is None:
            others = [c for i, c in enumerate(header) if i not in measured and names_time(str(c))]
            usual = ["t", "time", "timestamp", *(others if len(others) == 1 else ())]
            time = position(usual if self.time is None else [self.time], "time")
        label = "episode" if self.episode is None else self.episode
        used = [time, *measured, *inputs]
        if len(set(used)) < len(used):
            raise InputError(where, "one column is named twice among time, states and inputs")
        return Found(
            time, measured, inputs, position([label], "episode", optional=self.episode is None)
        )
