"""Data frames as trajectories."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from sirl_torch._base.errors import InputError, choice, require
from sirl_torch._bellman.trajectories import Trajectories
from sirl_torch._interop import cells
from sirl_torch._interop.columns import Columns

MAX_ROWS = 10_000_000


def from_frame(
    frame: Any,
    *,
    time: str | None = None,
    states: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    episode: str | None = None,
    hold: str = "held",
) -> Trajectories:
    """Trajectories from a pandas data frame or a dict of columns. The options are `read_log`'s."""
    frame = require("pandas", "logs").DataFrame(frame)
    if frame.index.name is not None or frame.index.dtype.kind in "Mm":
        frame = frame.reset_index(names=frame.index.name or "t", allow_duplicates=True)
    columns = Columns(time, states, inputs, episode)
    return to_trajectories(frame.reset_index(drop=True), columns, "data", "row", hold, None)


def refuse_if_long(source: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(source, f"has more than {MAX_ROWS:,} rows, the limit; use a part of it")


def to_trajectories(
    frame: Any, columns: Columns, source: str, row_word: str, hold: str, decimal: str | None
) -> Trajectories:
    """The frame's index gives each row's place in `source`, for messages."""

    def where(row: Any) -> str:
        return f"{source}, {row_word} {row}"

    refuse_if_long(source, len(frame))
    header = [str(name).strip() for name in frame.columns]
    found = columns.find(header, source)
    used = [found.time, *found.states, *found.inputs]
    kept = used if found.episode is None else [*used, found.episode]
    table = frame.iloc[:, kept].set_axis(kept, axis=1).apply(cells.tidy)
    blank = table.isna().all(axis=1)
    table, notes = table[~blank], []

    unit = "".join(re.findall(r"[(\[](.*)[)\]]$", header[found.time]))
    if len(table) and not cells.has_digits(table[used].iloc[:1]).any(axis=None):
        unit = unit or str(table[found.time].iloc[0])
        notes.append(f"{where(table.index[0])} was read as a row of units.")
        table = table.iloc[1:]
    if len(table) < 3:
        raise InputError(source, f"too few rows: it has {len(table)} rows of data; record more")

    decimal = decimal or cells.decimal_mark([table[i] for i in used], where)
    choice("data.decimal", decimal, ".,")
    times = cells.seconds(table[found.time], header[found.time], unit, decimal, where)
    values = np.stack([cells.numbers(table[i], header[i], decimal, where) for i in used[1:]], 1)
    for i, column in zip(used, (times, *values.T), strict=True):
        if np.isnan(column).all():
            raise InputError(source, f"column {header[i]!r} is empty; fill it, or name another")
    whole = np.isfinite(values).all(1) & np.isfinite(times)
    labels = np.zeros(len(table), dtype=np.int64)
    if found.episode is not None:
        labels = table[found.episode].ffill().factorize()[0]
    # A dropped row breaks the episode, since its input is not known.
    breaks = np.cumsum(~whole)[whole]
    lines, times, values, labels = (a[whole] for a in (table.index, times, values, labels))
    if not whole.all():
        first = where(table.index[~whole][0])
        notes.append(f"Dropped {(~whole).sum()} rows with missing values; the first is {first}.")
    if len(times) < 3:
        raise InputError(source, f"too few rows: only {len(times)} are complete; check the columns")

    same = np.diff(labels) == 0
    repeated = np.r_[False, same & (np.diff(times) == 0) & (np.diff(values, axis=0) == 0).all(1)]
    if repeated.any():
        notes.append(
            f"Dropped {repeated.sum()} repeated rows; the first is {where(lines[repeated][0])}."
        )
        lines, times, values, labels, breaks = (
            a[~repeated] for a in (lines, times, values, labels, breaks)
        )
    same = np.diff(labels) == 0
    backwards = same & (np.diff(times) <= 0)
    if backwards.any():
        i = int(backwards.argmax())
        raise InputError(
            where(lines[i + 1]),
            f"time runs backwards or stands still ({times[i]:.9g} s, then {times[i + 1]:.9g} s); "
            "sort the rows, log time with more digits, or mark restarts in an episode column",
        )
    n = len(found.states)
    data = Trajectories(
        times,
        values[:, :n],
        values[:, n:],
        episodes=np.cumsum(np.r_[False, ~same | (np.diff(breaks) > 0)]),
        hold=hold,
        state_names=columns.states and [str(name) for name in columns.states],
        input_names=columns.inputs and [str(name) for name in columns.inputs],
    )
    data.notes = notes
    return data
