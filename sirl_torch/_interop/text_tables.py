"""Delimited text as people save it: any encoding, delimiter, title rows and a units row."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sirl_torch._base.errors import InputError, require

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 200  # lines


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


def read_text_table(path: Path, encoding: str | None, score: Callable[[list[str]], int]) -> Any:
    """A data frame indexed by line number. `score` counts the wanted columns in a row of names."""
    pandas = require("pandas", "logs")

    def header_of(text: str) -> tuple[int, int, str, list[str]]:
        """The best (score, -line, delimiter, names) among the first lines."""
        lines = re.split(r"\r\n|\r|\n", text[:1_000_000], maxsplit=_HEADER_WITHIN)
        found = []
        for number, line in enumerate(lines[:_HEADER_WITHIN]):
            for delimiter in _DELIMITERS:
                names = _cells(line.lstrip("#% "), delimiter)
                found.append((score(names), -number, delimiter, names))
        return max(found, key=lambda row: (row[0], row[1], row[2] != " " and len(row[3])))

    def names_are_found(text: str) -> bool:
        found, *_, names = header_of(text)
        return found >= sum(bool(name.strip()) for name in names) or found >= 3

    text = decode(path, encoding, names_are_found).replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text[:2000] or not text.strip():
        raise InputError(
            str(path), "is empty, or is not text; give CSV, TSV, Parquet, .npz or .mat"
        )
    _, line, delimiter, names = header_of(text)
    body = text.split("\n", 1 - line)[-1] if text.count("\n", 0, 1_000_000) > -line else ""
    first_line = 2 - line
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
