"""Columns of a data frame as numbers, whatever way they were typed."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from sirl_torch._base.errors import InputError, require
from sirl_torch.io.logs.time_units import unit_of

Where = Callable[[Any], str]  # a row's label to its place in the file
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--")
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|[+-]?(?i:inf|infinity)"


def tidy(column: Any) -> Any:
    """Text with stray spaces removed, typographic minus signs replaced, and blanks as missing."""
    if column.dtype.kind in "fiubMm":
        return column
    text = column.astype("string").str.strip(" \t\u00a0\u202f\u200b\"'").str.replace("\u2212", "-")
    return text.mask(text.str.lower().isin(_MISSING))


def has_digits(frame: Any) -> Any:
    """For each cell, whether it starts like a number or a date, unlike a unit or a title."""
    return frame.apply(
        lambda c: c.astype("string").str.match(r"[+-]?[.,]?\d(?!/[a-z])").fillna(False)
    )


def decimal_mark(columns: list[Any], where: Where) -> str:
    """The mark that the text columns use, unless it could just as well group thousands."""
    texts = [column.dropna() for column in columns if column.dtype.kind not in "fiubMm"]
    commas = [text[text.str.fullmatch(r"[+-]?[\d. ]*,[\d,.]+(?:[eE][+-]?\d+)?")] for text in texts]
    commas = [text for text in commas if len(text)]
    if not commas:
        return "."
    if any(
        (~text.str.fullmatch(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?")).any() for text in commas
    ):
        return ","
    if any(text.str.contains(".", regex=False).any() for text in commas):
        return "."
    raise InputError(
        where(commas[0].index[0]),
        f"in {commas[0].iloc[0]!r} the comma may mark decimals or thousands; set data.decimal",
    )


def numbers(column: Any, name: str, decimal: str, where: Where) -> np.ndarray:
    if column.dtype.kind in "fiub":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    text, group = (
        column.astype("string"),
        "[, \u00a0\u202f']" if decimal == "." else "[. \u00a0\u202f']",
    )
    # Groups of thousands are dropped only where a decimal mark, or a second group, proves them.
    whole = rf"[+-]?[1-9]\d{{0,2}}(?:{group}\d{{3}})+"
    grouped = text.str.fullmatch(
        whole + rf"(?:{re.escape(decimal)}\d*){'?' if decimal == '.' else ''}"
    )
    text = text.mask(grouped.fillna(False), text.str.replace(group, "", regex=True))
    bad = text.str.contains(".", regex=False).fillna(False) & (decimal == ",")
    text = text.str.replace(decimal, ".", regex=False)
    bad |= ~text.str.fullmatch(_NUMBER).fillna(True)
    if bad.any():
        row = bad.idxmax()
        raise InputError(
            where(row),
            f"column {name!r} holds {str(column[row])[:40]!r}, which is not a number with the "
            f"decimal mark {decimal!r}; correct it or leave it empty",
        )
    return text.fillna("nan").to_numpy(dtype=object).astype(np.float64)


def seconds(
    column: Any, name: str, stated: str, unit: str | None, decimal: str, where: Where
) -> np.ndarray:
    """Times as seconds, from numbers, timestamps or clock times. `unit` outranks `stated`."""
    pandas, given = require("pandas", "logs"), column.dropna()
    if column.dtype.kind not in "Mm":
        if not len(given) or ":" not in str(given.iloc[0]):
            values = numbers(column, name, decimal, where)
            if np.isnan(values).all():
                return values
            size = unit_of(name, stated, unit, values)
            if column.dtype.kind in "iu" and abs(values[0]) > 2**53:  # too many digits for a float
                values = (column - column.iloc[0]).to_numpy(np.float64)
            return (values - np.nanmin(values)) * size if size < 1 else values * size
        text = column.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
        column = _timestamps(text, name, f"{name} {stated}", unit, where)
    origin = column.dropna().iloc[0]
    return ((column - origin) / pandas.Timedelta(seconds=1)).to_numpy(np.float64, na_value=np.nan)


def _clock(text: Any, title: str, unit: str | None) -> Any:
    """H:M:S, or two fields: H:M, unless a fraction, the title or the unit s makes them M:S."""
    pandas, given = require("pandas", "logs"), text.dropna()
    day = pandas.Timedelta(days=1)
    if given.iloc[0].count(":") == 1:
        short = given.str.contains(".", regex=False).any() or "mm:ss" in title.lower()
        short = short if unit is None else unit_of(title, "", unit, np.zeros(1)) < 60
        text, day = ("0:" + text, pandas.Timedelta(hours=1)) if short else (text + ":00", day)
    clock = pandas.to_timedelta(text, errors="coerce")
    # A clock that falls back by nearly a whole turn has gone round.
    return clock + day * (clock.ffill().diff() < -0.9 * day).cumsum()


def _timestamps(text: Any, name: str, title: str, unit: str | None, where: Where) -> Any:
    pandas, first = require("pandas", "logs"), str(text.dropna().iloc[0])
    if re.fullmatch(r"\d+:\d\d(:\d\d)?(\.\d+)?", first):
        readings = [_clock(text, title, unit)]
    elif re.match(r"\d{4}-", first):
        readings = [pandas.to_datetime(text, format="ISO8601", utc=True, errors="coerce")]
    else:
        with warnings.catch_warnings(action="ignore"):
            readings = [
                pandas.to_datetime(text, format="mixed", dayfirst=day, utc=True, errors="coerce")
                for day in (False, True)
            ]
    bad = readings[0].isna() & text.notna()
    if bad.any():
        row = bad.idxmax()
        raise InputError(where(row), f"column {name!r} holds {text[row]!r}, which is not a time")
    # Only differences matter, so the order of day and month matters only across midnight.
    differ = (readings[0].diff() != readings[-1].diff()) & readings[0].diff().notna()
    if differ.any():
        raise InputError(
            where(differ.idxmax()), "day and month are ambiguous; write dates as YYYY-MM-DD"
        )
    return readings[0]
