"""The table that each reader of a format gives, and the search for its header."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from sirl_torch.io.logs.columns import Columns

if TYPE_CHECKING:
    import pandas as pd

# A header is looked for in this many rows from the top.
HEADER_WITHIN = 200

# This matches a number with either decimal mark, or a clock time.
_NUMERIC = r"[+-]?[.,]?\d[\d.,:]*(?:[eE][+-]?\d+)?"


@dataclass(frozen=True)
class Table:
    """The cells of one log under their column names, with what a message needs to point to one.

    Attributes:
        frame: The cells. Its index holds the number that each row has in the source.
        source: The file's path, or "data" for a user's data frame.
        row_word: What the source calls a row: "row" or "line".
        units: The units that the source states apart from its header, by column name.
        notes: What the reader has to tell the user, such as which sheet it took.
    """

    frame: pd.DataFrame
    source: str
    row_word: str = "row"
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def locate(self, row: int) -> str:
        """A row's place for a message, such as "log.csv, line 12"."""
        return f"{self.source}, {self.row_word} {row}"


class Header(NamedTuple):
    """The names of a table's columns, and where its data start.

    Attributes:
        names: One for each column.
        first_data_row: Counted from 0.
        score: How well the table fits the choice of columns. It counts the wanted names, or for
            columns chosen by number, the numbers in a usual row.
    """

    names: list[str]
    first_data_row: int
    score: int


def find_header(rows: list[list[str]], columns: Columns) -> Header:
    """The header among the top rows of a table, of which some may be titles or remarks."""
    if columns.by_number:
        return _header_above_numbers(rows)
    return _header_with_wanted_names(rows, columns)


def _header_with_wanted_names(rows: list[list[str]], columns: Columns) -> Header:
    """The first of the rows that hold the most wanted names."""
    # A cell that is merged downward has its text in the upper row alone. So each row is also tried
    # with its blanks filled from the row above.
    filled_rows = [_fill_blanks(row, above) for above, row in itertools.pairwise([[], *rows])]
    candidates = [
        Header(names, first_data_row=number + 1, score=columns.count_wanted(names))
        for variant in (rows, filled_rows)
        for number, names in enumerate(variant)
    ]
    return max(candidates, key=lambda header: header.score)


def _fill_blanks(row: list[str], above: list[str]) -> list[str]:
    pairs = itertools.zip_longest(row, above, fillvalue="")
    return [cell if cell.strip() else upper_cell for cell, upper_cell in pairs]


def _header_above_numbers(rows: list[list[str]]) -> Header:
    """The header for columns that are chosen by number, which need no names.

    The data start at the first row that has more than half as many numbers as is usual.
    """
    counts = [_count_numbers(row) for row in rows]
    frequencies = Counter(count for count in counts if count > 0)
    if frequencies:
        [(usual_count, _)] = frequencies.most_common(1)
        first_data_row = next(i for i, count in enumerate(counts) if 2 * count > usual_count)
    else:
        usual_count = 0
        first_data_row = 0

    # The names, if there are any, are just above the data, or above a row of units.
    width = len(rows[first_data_row])
    for row in rows[max(0, first_data_row - 2) : first_data_row]:
        if len(row) == width and all(row):
            return Header(row, first_data_row, usual_count)
    return Header([f"column {i}" for i in range(width)], first_data_row, usual_count)


def _count_numbers(row: list[str]) -> int:
    return sum(1 for cell in row if re.fullmatch(_NUMERIC, cell.strip()))
