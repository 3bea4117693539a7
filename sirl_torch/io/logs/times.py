"""A column of times as seconds, from numbers in any unit, clock times or dates.

A wrong unit of time would scale the whole plant with no other sign. So where the unit or the form
cannot be told, the user is asked for it.
"""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sirl_torch._base.errors import InputError, choice, require
from sirl_torch.io.logs import cells

if TYPE_CHECKING:
    import pandas as pd

_NAMES_OF_UNITS = {
    1e-9: "ns nsec nsecs nano nanos nanosec nanosecond nanoseconds",
    1e-6: "us µs μs usec µsec μsec usecs micro micros microsec microsecond microseconds",
    1e-3: "ms msec msecs milli millis millisec millisecs millisecond milliseconds",
    1.0: "s sec secs second seconds sek",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    86400.0: "d day days",
}
_SECONDS_IN = {name: size for size, names in _NAMES_OF_UNITS.items() for name in names.split()}

# These words speak of time, and say nothing of its unit.
_WORDS_FOR_TIME = {
    *("t", "time", "times", "timestamp", "stamp", "ts", "tout", "clock", "date", "datetime"),
    *("elapsed", "uptime", "runtime", "rel", "relative", "abs", "absolute", "sim", "simulation"),
    *("epoch", "unix", "utc", "zeit", "temps", "tiempo", "tempo", "tid", "tijd"),
}
# These words say that a column counts something, so its numbers are not taken for seconds.
_WORDS_FOR_COUNTS = {
    *("tick", "ticks", "count", "counts", "counter", "cycle", "cycles", "sample", "samples"),
    *("index", "idx", "frame", "frames", "step", "steps", "row", "k", "n", "jiffies"),
}

# Unix time, in seconds since 1970, lies between these from 1989 to 2128.
_EARLIEST_UNIX_TIME = 6e8
_LATEST_UNIX_TIME = 5e9
# Excel and MATLAB write a date as a count of days. These are the years 1970 to 2100 in each.
_SERIAL_DAYS = ((25_569, 73_051), (719_529, 767_011))

_LARGEST_EXACT_INTEGER = 2**53  # in a float
# A clock that falls back by more than this share of a whole turn has gone round.
_WRAP_AROUND = 0.9


@dataclass(frozen=True)
class TimeColumn:
    """A column of times, with all that tells how to read it.

    Attributes:
        column: Its tidy cells.
        name: Its name in the header.
        stated_unit: What the log gives as its unit, in brackets or in a row of units, or "".
        given_unit: The user's `time_unit`, which outranks all else.
        decimal: The decimal mark.
        locate: From a row to its place, for messages.
    """

    column: pd.Series
    name: str
    stated_unit: str
    given_unit: str | None
    decimal: str
    locate: cells.Locate

    def seconds(self) -> np.ndarray:
        """The times in seconds, (rows,), with NaN where one is missing."""
        if self.column.dtype.kind in cells.TIME_KINDS:
            return _seconds_since_first(self.column)
        present = self.column.dropna()
        if len(present) and ":" in str(present.iloc[0]):
            return _seconds_since_first(self._timestamps())
        return self._seconds_from_numbers()

    # Times that are numbers

    def _seconds_from_numbers(self) -> np.ndarray:
        values = cells.numbers(self.column, self.name, self.decimal, self.locate)
        if np.isnan(values).all():
            return values
        unit = self._unit_in_seconds(values)

        # Nanoseconds since 1970 have more digits than a float, so they are subtracted as integers.
        is_integer = self.column.dtype.kind in "iu"
        if is_integer and abs(values[0]) > _LARGEST_EXACT_INTEGER:
            values = (self.column - self.column.iloc[0]).to_numpy(np.float64)
        # A count of a small unit may be huge, and scaling it whole would round its steps.
        if unit < 1:
            values = values - np.nanmin(values)
        return values * unit

    def _unit_in_seconds(self, values: np.ndarray) -> float:
        """The unit that the user gives, or the log states, or else the numbers' size shows."""
        if self.given_unit is not None:
            return _seconds_in(self.given_unit)

        stated_words = _words(self.stated_unit)
        name_words = _words(self.name)
        units = {_SECONDS_IN[word] for word in stated_words or name_words if word in _SECONDS_IN}
        if len(units) == 1:
            return units.pop()

        is_count = any(word in _WORDS_FOR_COUNTS for word in name_words)
        if not (units or stated_words or is_count):
            unit = _unit_from_size(values)
            if unit is not None:
                return unit
        raise InputError(
            "data.time_unit",
            f"the unit of the times in {self.name!r} is not known; set it to s, ms, us, ns, min, h "
            "or d, or give data.period if the column only counts samples",
        )

    # Times that are text

    def _timestamps(self) -> pd.Series:
        """The text as pandas' dates or durations, in the form that its first cell has."""
        pandas = require("pandas", "logs")
        # A fraction of a second may follow a comma, as in 12:00:01,5.
        text = self.column.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
        first = str(text.dropna().iloc[0])

        if re.fullmatch(r"\d+:\d\d(:\d\d)?(\.\d+)?", first):
            timestamps = self._clock_times(text)
        elif re.match(r"\d{4}-", first):
            timestamps = pandas.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        else:
            return self._local_dates(text)
        self._refuse_unread(text, timestamps)
        return timestamps

    def _clock_times(self, text: pd.Series) -> pd.Series:
        """H:M:S, H:M or M:S as durations, which run on where the clock goes round."""
        pandas = require("pandas", "logs")
        turn = pandas.Timedelta(days=1)
        has_two_fields = text.dropna().iloc[0].count(":") == 1
        if has_two_fields and self._is_minutes_and_seconds(text):
            text = "0:" + text
            turn = pandas.Timedelta(hours=1)
        elif has_two_fields:
            text = text + ":00"

        clock = pandas.to_timedelta(text, errors="coerce")
        goes_round = clock.ffill().diff() < -_WRAP_AROUND * turn
        return clock + turn * goes_round.cumsum()

    def _is_minutes_and_seconds(self, text: pd.Series) -> bool:
        """Whether a time of two fields, such as 7:30, is M:S rather than H:M."""
        if self.given_unit is not None:
            return _seconds_in(self.given_unit) < 60
        has_fraction = text.dropna().str.contains(".", regex=False).any()
        return has_fraction or "mm:ss" in f"{self.name} {self.stated_unit}".lower()

    def _local_dates(self, text: pd.Series) -> pd.Series:
        """Dates such as 03/04/2024 12:00, in which either the day or the month may come first."""
        pandas = require("pandas", "logs")
        options = {"format": "mixed", "utc": True, "errors": "coerce"}
        with warnings.catch_warnings(action="ignore"):
            month_first = pandas.to_datetime(text, dayfirst=False, **options)
            day_first = pandas.to_datetime(text, dayfirst=True, **options)
        self._refuse_unread(text, month_first)

        # Only differences matter, so the order of day and month matters only across midnight.
        steps = month_first.diff()
        is_ambiguous = (steps != day_first.diff()) & steps.notna()
        if is_ambiguous.any():
            raise InputError(
                self.locate(is_ambiguous.idxmax()),
                "day and month are ambiguous; write dates as YYYY-MM-DD",
            )
        return month_first

    def _refuse_unread(self, text: pd.Series, timestamps: pd.Series) -> None:
        is_unread = timestamps.isna() & text.notna()
        if is_unread.any():
            row = is_unread.idxmax()
            raise InputError(
                self.locate(row), f"column {self.name!r} holds {text[row]!r}, which is not a time"
            )


def is_name_of_time(name: str) -> bool:
    """Whether a column's name plainly means time, as "Time (s)", "sim_time" and "millis" do."""
    words = _words(name)
    if len(words) == 1 and words[0] in _SECONDS_IN:
        # A short unit, such as s, h or d, is as likely to be the name of a signal.
        return len(words[0]) > 2 or words[0] == "ms"

    says_time = any(word in ("t", "time", "timestamp") for word in words)
    says_nothing_else = all(word in _SECONDS_IN or word in _WORDS_FOR_TIME for word in words)
    # A name with a digit, such as T1, is a signal's.
    has_digit = re.search(r"\d", name) is not None
    return says_time and says_nothing_else and not has_digit


def _words(name: str) -> list[str]:
    """The words of a name such as "Time/ms", "time_ms", "TimeUS" or "timems", in lower case."""
    before_capital = r"(?<=[a-z])(?=[A-Z])"
    time_before_unit = r"^((?i:timestamp|time))(?=(?i:[mun]s|msec)$)"
    spaced = re.sub(f"{before_capital}|{time_before_unit}", r"\1 ", name)
    return re.findall(r"[^\W\d_]+", spaced.lower())


def _seconds_in(given_unit: str) -> float:
    return _SECONDS_IN[choice("data.time_unit", str(given_unit).lower(), _SECONDS_IN)]


def _seconds_since_first(timestamps: pd.Series) -> np.ndarray:
    second = require("pandas", "logs").Timedelta(seconds=1)
    elapsed = timestamps - timestamps.dropna().iloc[0]
    return (elapsed / second).to_numpy(np.float64, na_value=np.nan)


def _unit_from_size(values: np.ndarray) -> float | None:
    """The unit of times that state none: seconds, unless their size says otherwise."""
    start = np.nanmin(np.abs(values))
    # Unix time has another number of digits in each unit.
    for unit in (1e-3, 1e-6, 1e-9):
        if _EARLIEST_UNIX_TIME < start * unit < _LATEST_UNIX_TIME:
            return unit
    if start < _LATEST_UNIX_TIME and not _may_be_serial_days(start, values):
        return 1.0
    return None


def _may_be_serial_days(start: float, values: np.ndarray) -> bool:
    """Whether times have the size of Excel's or MATLAB's dates, and a step that suits days.

    A sampling period is a round number of seconds. So a step of 1.157e-5 is a second, in days.
    """
    if not any(first < start < last for first, last in _SERIAL_DAYS):
        return False
    steps = np.diff(values[np.isfinite(values)])
    forward_steps = steps[steps > 0]
    if not len(forward_steps):
        return False

    step = float(np.median(forward_steps))
    error_if_seconds = _distance_from_round(step)
    error_if_days = _distance_from_round(_SECONDS_IN["day"] * step)
    # The margin settles a tie, to within rounding, in favour of seconds.
    return step < 1 and error_if_days < error_if_seconds - 1e-6


def _distance_from_round(number: float) -> float:
    """The relative change in rounding a number to two significant digits."""
    return abs(float(f"{number:.2g}") / number - 1)
