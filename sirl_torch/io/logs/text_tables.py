"""Delimited text as people save it: in any encoding, with any delimiter, under any title rows.

The encoding and the delimiter are found by trial: the right ones show the wanted column names.
"""

from __future__ import annotations

import codecs
import csv
import io
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sirl_torch._base.errors import InputError, require
from sirl_torch.io.logs.columns import Columns
from sirl_torch.io.logs.tables import HEADER_WITHIN, Header, Table, find_header

if TYPE_CHECKING:
    import pandas as pd

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The usual code page is Western European. The others are Cyrillic, Central European and Japanese.
_USUAL_CODE_PAGE = "cp1252"
_OTHER_CODE_PAGES = ("cp1251", "cp1250", "cp932")
_DOS_END_OF_FILE = "\x1a"

_DELIMITERS = (",", ";", "\t", "|", " ")
# A header with this many wanted names has enough for a time, a state and an input.
_ENOUGH_NAMES = 3

# Each guess looks only at the start of a file. These are its lengths, in bytes or characters.
_SAMPLE_FOR_ZEROS = 2000
_SAMPLE_FOR_CODE_PAGE = 20_000
_SAMPLE_FOR_HEADER = 1_000_000
_SAMPLE_FOR_WIDTH = 20_000
_LINES_FOR_WIDTH = 50

_BLOCK_BYTES = 1 << 22  # read at a time, to count lines


class _Layout(NamedTuple):
    """A delimiter, and the header that the text has if it is split at that."""

    delimiter: str
    header: Header


def read_text_table(path: Path, encoding: str | None, columns: Columns) -> Table:
    """The table in a text file, with its rows numbered as the file's lines."""
    text, notes = _decode(path, encoding, columns)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text[:_SAMPLE_FOR_ZEROS] or not text.strip():
        raise InputError(
            str(path), "is empty, or is not text; give CSV, Excel, Parquet, .npz, .mat or HDF5"
        )
    layout = _find_layout(text, columns)
    frame = _parse_rows(path, text, layout)
    return Table(frame, str(path), row_word="line", notes=notes)


def count_lines(path: Path) -> int:
    """About how many lines a file has, with any kind of line end, and without holding it whole."""
    n_lines = 0
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            n_lines += max(block.count(b"\n"), block.count(b"\r"))
    return n_lines


# The encoding


def _decode(path: Path, encoding: str | None, columns: Columns) -> tuple[str, list[str]]:
    """A file's text, in the given encoding, or the one that it shows, or UTF-8, or a code page.

    A code page is a guess, and comes with a note.
    """
    raw = path.read_bytes()
    encoding = encoding or _evident_encoding(raw)
    try:
        return raw.decode(encoding or "utf-8").lstrip("\ufeff"), []
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(str(path), f"cannot be decoded ({error}); set data.encoding") from None
    code_page = _guess_code_page(raw[:_SAMPLE_FOR_CODE_PAGE], columns)
    note = f"{path.name} is not UTF-8, and was read as {code_page}; data.encoding sets another."
    return raw.decode(code_page, errors="replace"), [note]


def _evident_encoding(raw: bytes) -> str | None:
    """The encoding that a byte order mark names, or UTF-16 if many bytes are zero."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding

    # In UTF-16, the high byte of each digit and Latin letter is zero.
    sample = raw[:_SAMPLE_FOR_ZEROS]
    if sample.count(0) <= len(sample) // 4:
        return None
    high_byte_is_second = sample[1::2].count(0) > sample[::2].count(0)
    return "utf-16-le" if high_byte_is_second else "utf-16-be"


def _guess_code_page(sample: bytes, columns: Columns) -> str:
    """The first code page that shows the wanted names. A wrong one changes no number."""
    guesses = require("charset_normalizer", "logs").from_bytes(sample)
    guessed_code_pages = [guess.encoding for guess in guesses]
    for code_page in (_USUAL_CODE_PAGE, *guessed_code_pages, *_OTHER_CODE_PAGES):
        header = _find_layout(sample.decode(code_page, errors="replace"), columns).header
        n_names = sum(1 for name in header.names if name.strip())
        if header.score >= min(n_names, _ENOUGH_NAMES):
            return code_page
    return _USUAL_CODE_PAGE


# The delimiter and the header


def _find_layout(text: str, columns: Columns) -> _Layout:
    """The delimiter under which the top lines have the best header, and that header."""
    lines = re.split(r"\r\n|\r|\n", text[:_SAMPLE_FOR_HEADER], maxsplit=HEADER_WITHIN)
    # A header may be written as a comment.
    lines = [re.sub(r"^[#%]+\s+", "", line) for line in lines[:HEADER_WITHIN]]

    layouts = []
    for delimiter in _DELIMITERS:
        rows = [_split(line, delimiter) for line in lines]
        layouts.append(_Layout(delimiter, find_header(rows, columns)))

    if columns.by_number:
        # Decimal commas make a row of numbers look wider than it is. So a delimiter that cannot be
        # part of a number is preferred, if it splits the rows at all.
        unmistakable = [
            layout
            for layout in layouts
            if layout.delimiter not in (",", " ") and layout.header.score > 1
        ]
        layouts = unmistakable or layouts
    return max(layouts, key=_preference)


def _preference(layout: _Layout) -> tuple[int, int, int]:
    """A key that is larger for a better score, then for an earlier header, then a wider one."""
    header = layout.header
    # Spaces also split a name of several words, so their width counts for nothing.
    width = 0 if layout.delimiter == " " else len(header.names)
    return header.score, -header.first_data_row, width


def _split(line: str, delimiter: str) -> list[str]:
    """The cells of one line, or none if it is malformed."""
    if delimiter == " ":
        line = line.strip()
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


# The rows below the header


def _parse_rows(path: Path, text: str, layout: _Layout) -> pd.DataFrame:
    """The rows below the header, under its names, and indexed by line number."""
    pandas = require("pandas", "logs")
    delimiter, header = layout
    n_names = len(header.names)
    first_line = header.first_data_row + 1
    body = _without_top_lines(text, header.first_data_row)

    # The parser gets more columns than the header has, so that a row that is too long shows.
    top_lines = body[:_SAMPLE_FOR_WIDTH].split("\n")[:_LINES_FOR_WIDTH]
    widest = max(len(_split(line, delimiter)) for line in top_lines)
    n_columns = max(n_names, widest) + 1
    try:
        frame = pandas.read_csv(
            io.BytesIO(body.rstrip(_DOS_END_OF_FILE).encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            names=range(n_columns),
            index_col=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pandas.errors.ParserError as error:
        place = str(path)
        line_in_body = re.search(r"(?:line|row) (\d+)", str(error))
        if line_in_body:
            place += f", line {header.first_data_row + int(line_in_body[1])}"
        raise InputError(place, "has too many fields, or an open quote; mend the row") from None
    frame.index = np.arange(len(frame)) + first_line

    is_too_long = frame.iloc[:, n_names:].notna().any(axis=1)
    if is_too_long.any():
        raise InputError(
            f"{path}, line {is_too_long.idxmax()}",
            f"has more fields than the header's {n_names}; if numbers have decimal commas, "
            "save the file with semicolons",
        )
    frame = frame.iloc[:, :n_names]
    frame.columns = header.names
    return frame


def _without_top_lines(text: str, n_lines: int) -> str:
    if text.count("\n", 0, _SAMPLE_FOR_HEADER) < n_lines:
        return ""
    *_, rest = text.split("\n", maxsplit=n_lines)
    return rest
