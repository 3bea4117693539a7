"""The cells of a column as numbers, whatever way they were typed."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from sirl_torch._base.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# From a row's label in the index to its place in the file, for a message: `Table.locate`.
Locate = Callable[[int], str]

# These are the `dtype.kind`s of floats, integers and booleans, and of dates and durations.
NUMBER_KINDS = "fiub"
TIME_KINDS = "Mm"

_WORDS_FOR_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--")
_SPACES_AND_QUOTES = " \t\u00a0\u202f\u200b\"'"
_TYPOGRAPHIC_MINUS = "\u2212"
_LONGEST_QUOTE = 40  # characters of a cell in a message

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|[+-]?(?i:inf|infinity)"
_NUMBER_WITH_COMMA = r"[+-]?[\d. ]*,[\d,.]+(?:[eE][+-]?\d+)?"
_THOUSANDS_BY_COMMAS = r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"
# A unit such as 1/s starts with a digit too, and does not match.
_START_OF_NUMBER = r"[+-]?[.,]?\d(?!/[a-z])"


def tidy(column: pd.Series) -> pd.Series:
    """A column with no stray spaces or quotes, plain minus signs, and words like n/a as missing."""
    if not _is_text(column):
        return column
    text = column.astype("string").str.strip(_SPACES_AND_QUOTES)
    text = text.str.replace(_TYPOGRAPHIC_MINUS, "-")
    return text.mask(text.str.lower().isin(_WORDS_FOR_MISSING))


def has_numbers(frame: pd.DataFrame) -> bool:
    """Whether any cell starts like a number or a date, as no unit or title does."""
    starts_like_number = frame.apply(
        lambda column: column.astype("string").str.match(_START_OF_NUMBER).fillna(False)
    )
    return bool(starts_like_number.any(axis=None))


def decimal_mark(columns: list[pd.Series], locate: Locate) -> str:
    """The decimal mark of these columns, "." or ",". It is an error if they do not show which."""
    with_commas = []  # for each column that has any, its numbers that hold a comma
    for column in filter(_is_text, columns):
        text = column.dropna()
        text = text[text.str.fullmatch(_NUMBER_WITH_COMMA)]
        if len(text):
            with_commas.append(text)
    if not with_commas:
        return "."

    # In 0,5 or 1,25 the comma cannot group thousands.
    if not all(text.str.fullmatch(_THOUSANDS_BY_COMMAS).all() for text in with_commas):
        return ","
    # In 1,250.5 it can do nothing else.
    if any(text.str.contains(".", regex=False).any() for text in with_commas):
        return "."
    example = with_commas[0]
    raise InputError(
        locate(example.index[0]),
        f"in {example.iloc[0]!r} the comma may mark decimals or thousands; set data.decimal",
    )


def numbers(column: pd.Series, name: str, decimal: str, locate: Locate) -> np.ndarray:
    """A tidy column as floats, (rows,), with NaN where it is empty. Other text is an error."""
    if column.dtype.kind in NUMBER_KINDS:
        return column.to_numpy(dtype=np.float64, na_value=np.nan)

    text = _without_thousands_separators(column.astype("string"), decimal)
    with_points = text.str.replace(decimal, ".", regex=False)
    is_bad = ~with_points.str.fullmatch(_NUMBER).fillna(True)
    if decimal == ",":
        is_bad |= text.str.contains(".", regex=False).fillna(False)
    if is_bad.any():
        row = is_bad.idxmax()
        cell = str(column[row])[:_LONGEST_QUOTE]
        raise InputError(
            locate(row),
            f"column {name!r} holds {cell!r}, which is not a number with the "
            f"decimal mark {decimal!r}; correct it or leave it empty",
        )
    return with_points.fillna("nan").to_numpy(dtype=object).astype(np.float64)


def _without_thousands_separators(text: pd.Series, decimal: str) -> pd.Series:
    """The cells with 1,234.5 as 1234.5, or for a decimal comma, with 1.234,5 as 1234,5."""
    fraction = rf"(?:{re.escape(decimal)}\d*)"
    if decimal == ".":
        separator = "[, \u00a0\u202f']"
        fraction += "?"
    else:
        # The comma must be there, since 1.234 alone may have been typed with a decimal point.
        separator = "[. \u00a0\u202f']"
    whole_part = rf"[+-]?[1-9]\d{{0,2}}(?:{separator}\d{{3}})+"
    is_grouped = text.str.fullmatch(whole_part + fraction).fillna(False)
    return text.mask(is_grouped, text.str.replace(separator, "", regex=True))


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind not in NUMBER_KINDS + TIME_KINDS
