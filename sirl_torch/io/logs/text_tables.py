"""Delimited text as people save it: any encoding, delimiter, title rows and a units row."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sirl_torch._base.errors import InputError, require
from sirl_torch.io.logs.columns import Columns

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_DELIMITERS = (",", ";", "\t", "|", " ")
_NUMERIC = r"[+-]?[.,]?\d[\d.,:]*(?:[eE][+-]?\d+)?"
HEADER_WITHIN = 200  # lines


def decode(path: Path, encoding: str | None, has_header: Callable[[str], bool]) -> str:
    """A legacy code page is only a guess, which can change names but never numbers."""
    raw = path.read_bytes()
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:2000]
    if marked is None and head.count(0) > len(head) // 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or marked or "utf-8").lstrip("\ufeff")
    except (UnicodeError, LookupError) as error:
        if encoding or marked:
            raise InputError(str(path), f"cannot be decoded ({error}); set data.encoding") from None
    guesses = require("charset_normalizer", "logs").from_bytes(raw[:20_000])
    for name in ("cp1252", *(guess.encoding for guess in guesses), "cp1251", "cp1250", "cp932"):
        if has_header(raw[:20_000].decode(name, errors="replace")):
            return raw.decode(name, errors="replace")
    return raw.decode("cp1252", errors="replace")


def find_header(rows: list[list[str]], columns: Columns) -> tuple[int, int, list[str]]:
    """How well the header fits, the first row after it, and its names.

    Columns that are chosen by number need no header: they start with the first row of numbers.
    """
    if not columns.by_number:
        # A cell that is merged downward has its text in the upper row alone.
        filled = [
            [
                cell if cell.strip() else upper
                for cell, upper in itertools.zip_longest(row, above, fillvalue="")
            ]
            for above, row in itertools.pairwise([[], *rows])
        ]
        found = [(names, number) for own in (rows, filled) for number, names in enumerate(own)]
        names, number = max(found, key=lambda entry: columns.score(entry[0]))
        return columns.score(names), number + 1, names
    counts = [sum(bool(re.fullmatch(_NUMERIC, cell.strip())) for cell in row) for row in rows]
    usual = Counter(filter(None, counts)).most_common(1) or [(0, 0)]
    first = next(
        i for i, found in enumerate(counts) if 2 * found >= usual[0][0] + bool(usual[0][0])
    )
    width = len(rows[first])
    titled = [row for row in rows[max(0, first - 2) : first] if len(row) == width and all(row)]
    return usual[0][0], first, titled[0] if titled else [f"column {i}" for i in range(width)]


def read_text_table(path: Path, encoding: str | None, columns: Columns) -> Any:
    """A data frame indexed by line number."""
    pandas = require("pandas", "logs")

    def header_of(text: str) -> tuple[int, int, list[str], str]:
        """`find_header`, and the delimiter under which it does best."""
        lines = re.split(r"\r\n|\r|\n", text[:1_000_000], maxsplit=HEADER_WITHIN)
        lines = [re.sub(r"^[#%]+\s+", "", line) for line in lines[:HEADER_WITHIN]]
        found = [
            (*find_header([_cells(line, delimiter) for line in lines], columns), delimiter)
            for delimiter in _DELIMITERS
        ]
        # Decimal commas make a row of numbers look wider than it is.
        if columns.by_number and (plain := [row for row in found[1:4] if row[0] > 1]):
            found = plain
        return max(found, key=lambda row: (row[0], -row[1], row[3] != " " and len(row[2])))

    def names_are_found(text: str) -> bool:
        found, _, names, _ = header_of(text)
        return found >= sum(bool(name.strip()) for name in names) or found >= 3

    text = decode(path, encoding, names_are_found).replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text[:2000] or not text.strip():
        raise InputError(
            str(path), "is empty, or is not text; give CSV, Excel, Parquet, .npz, .mat or HDF5"
        )
    _, skipped, names, delimiter = header_of(text)
    body = text.split("\n", skipped)[-1] if text.count("\n", 0, 1_000_000) >= skipped else ""
    first_line = skipped + 1
    widths = Counter(len(_cells(row, delimiter)) for row in body[:20_000].split("\n")[:50])
    width = max(len(names), *widths) + 1
    try:
        frame = pandas.read_csv(
            io.BytesIO(body.rstrip("\x1a").encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            names=range(width),
            index_col=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pandas.errors.ParserError as error:
        found = re.search(r"(?:line|row) (\d+)", str(error))
        where = f"{path}, line {int(found[1]) + first_line - 1}" if found else str(path)
        raise InputError(where, "has too many fields, or an open quote; mend the row") from None
    frame.index = np.arange(len(frame)) + first_line
    spilled = frame.iloc[:, len(names) :].notna().any(axis=1)
    if spilled.any():
        raise InputError(
            f"{path}, line {spilled.idxmax()}",
            f"has more fields than the header's {len(names)}; if numbers have decimal commas, "
            "save the file with semicolons",
        )
    frame = frame.iloc[:, : len(names)]
    frame.columns = names
    return frame


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        row = line.strip() if delimiter == " " else line
        return next(csv.reader([row], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
