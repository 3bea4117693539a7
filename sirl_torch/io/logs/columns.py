"""The user's choice of columns, and where in a header those columns are."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from sirl_torch._base.checks import count, positive, vector
from sirl_torch._base.errors import InputError, suggest
from sirl_torch.io.logs.times import is_name_of_time

Column = str | int  # a name, or a position counted from 0

_USUAL_TIME_NAMES = ("t", "time", "timestamp")
_LONGEST_SUGGESTION = 40  # characters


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
            start, end = vector("span", self.span, 2, finite=False).tolist()
            if not 0 <= start < end:
                raise InputError("span", f"got {self.span}; give [from, to] with 0 <= from < to")

    @property
    def measured(self) -> Sequence[Column] | None:
        """The outputs or the states, whichever are given."""
        return self.outputs or self.states

    @property
    def signals(self) -> list[Column]:
        """All states, outputs, inputs and disturbances that are given."""
        return [*(self.measured or ()), *(self.inputs or ()), *(self.disturbances or ())]

    @property
    def by_number(self) -> bool:
        """Whether all signals are given by position, so that the table needs no header."""
        if self.measured is None or self.inputs is None:
            return False
        return all(isinstance(column, int) for column in self.signals)

    def count_wanted(self, names: Sequence[str]) -> int:
        """How many of these names are chosen ones, or usual ones such as t, x1 and u1."""
        chosen = [self.time, self.episode or "episode", *self.signals]
        chosen_names = {_bare(column) for column in chosen if isinstance(column, str)}

        def is_wanted(name: str) -> bool:
            bare_name = _bare(name)
            is_numbered_signal = re.fullmatch(r"[xu]_?\d+", bare_name) is not None
            return bare_name in chosen_names or is_numbered_signal or is_name_of_time(name)

        return sum(1 for name in names if is_wanted(name))


@dataclass(frozen=True)
class Positions:
    """Where the chosen columns are in a header, counted from 0. None is one that the log lacks."""

    time: int | None
    measured: list[int]
    inputs: list[int]
    disturbances: list[int]
    episode: int | None

    @property
    def signals(self) -> list[int]:
        return [*self.measured, *self.inputs, *self.disturbances]

    @property
    def time_and_signals(self) -> list[int]:
        return self.signals if self.time is None else [self.time, *self.signals]


def find_columns(columns: Columns, header: Sequence[str], source: str) -> Positions:
    """The positions of the chosen columns, or of the usual ones where the user chose none."""
    search = _HeaderSearch(header, source)
    measured = search.signals(columns.measured, "x", "outputs" if columns.outputs else "states")
    inputs = search.signals(columns.inputs, "u", "inputs")
    disturbances = [search.position(name, "disturbances") for name in columns.disturbances or ()]

    if columns.period is not None:
        time = None
    elif columns.time is not None:
        time = search.position(columns.time, "time")
    else:
        time = search.usual_time(measured)

    used = [time, *measured, *inputs, *disturbances]
    if len(set(used)) < len(used):
        raise InputError(source, "one column is named twice among time, states and inputs")

    if columns.episode is None:
        episode = search.match(["episode"])
    else:
        episode = search.position(columns.episode, "episode")
    return Positions(time, measured, inputs, disturbances, episode)


@dataclass(frozen=True)
class _HeaderSearch:
    """A header in which to look up columns. `key` is always the option that an error names."""

    header: Sequence[str]
    source: str

    def match(self, names: Sequence[str]) -> int | None:
        """The position of the column that has one of these names, in the closest spelling."""
        for simplified in (str, _normalised, _without_unit, _bare):
            header = [simplified(column) for column in self.header]
            for name in names:
                n_matches = header.count(simplified(name))
                if n_matches > 1:
                    raise InputError(
                        self.source, f"has {n_matches} columns named {name!r}; rename one"
                    )
                if n_matches == 1:
                    return header.index(simplified(name))
        return None

    def position(self, column: Column, key: str, other_names: Sequence[str] = ()) -> int:
        """The position of a column that must be there, if need be under one of `other_names`."""
        if isinstance(column, int):
            return count(key, column, least=0, most=len(self.header) - 1)
        position = self.match([column, *other_names])
        if position is not None:
            return position

        remedy = f"name it with data.{key}"
        if key == "time":
            remedy += ", or give data.period"
        suggestion = suggest(column, (name[:_LONGEST_SUGGESTION] for name in self.header))
        raise InputError(self.source, f"has no column {column!r}; {remedy} ({suggestion})")

    def signals(self, chosen: Sequence[Column] | None, letter: str, key: str) -> list[int]:
        """The positions of the chosen columns, or else of x1, x2, ... for the letter x."""
        if chosen is not None:
            return [self.position(column, key) for column in chosen]

        matches = [re.fullmatch(letter + r"_?(\d+)", _bare(name)) for name in self.header]
        numbers = [int(match[1]) for match in matches if match]
        if not numbers:
            return [self.position(f"{letter}1", key, other_names=[letter])]

        # The numbers start at 0 or 1, and a gap in them is reported as a missing column.
        first = min(*numbers, 1)
        last = min(max(numbers), len(self.header) + 1)
        return [
            self.position(f"{letter}{number}", key, other_names=[f"{letter}_{number}"])
            for number in range(first, last + 1)
        ]

    def usual_time(self, measured: list[int]) -> int:
        """The position of t, time or timestamp, or else of the only column named as a time."""
        name, *other_names = _USUAL_TIME_NAMES
        candidates = [
            column
            for position, column in enumerate(self.header)
            if position not in measured and is_name_of_time(column)
        ]
        if len(candidates) == 1:
            other_names += candidates
        return self.position(name, "time", other_names)


def _normalised(name: object) -> str:
    """A name in lower case, with no quotes, and with single spaces."""
    lower_case = unicodedata.normalize("NFKC", str(name)).casefold()
    return " ".join(lower_case.strip(" \"'\t").split())


def _without_unit(name: object) -> str:
    """A normalised name without a unit in brackets: "Speed (rad/s)" gives "speed"."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", _normalised(name))


def _bare(name: object) -> str:
    """A normalised name without any unit, or the mark of a comment: "# Time/ms" gives "time"."""
    uncommented = _without_unit(name).lstrip("#% ")
    before_slash = re.sub(r"\s*/.*", "", uncommented)
    return before_slash or _normalised(name)
