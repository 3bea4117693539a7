"""Data frames as trajectories."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sirl_torch._base.errors import InputError, choice, require
from sirl_torch.io.logs import cells
from sirl_torch.io.logs.columns import Column, Columns, Found
from sirl_torch.sources.trajectories import Trajectories

MAX_ROWS = 10_000_000


def from_frame(
    frame: Any,
    *,
    time: Column | None = None,
    states: Sequence[Column] | None = None,
    outputs: Sequence[Column] | None = None,
    inputs: Sequence[Column] | None = None,
    disturbances: Sequence[Column] | None = None,
    episode: Column | None = None,
    period: float | None = None,
    time_unit: str | None = None,
    span: Sequence[float] | None = None,
    hold: str = "held",
) -> Trajectories:
    """Trajectories from a pandas data frame or a dict of columns. The options are `read_log`'s.

    Args:
        frame: One row for each sample.
        time: The column of times, by name or by number from 0.
        states: The columns of the whole state.
        outputs: In their place, measurements that are not the whole state.
        inputs: The columns of the inputs.
        disturbances: Measured signals that act on the plant, and are not ours to set.
        episode: The column whose value changes at each restart.
        period: Seconds between rows, in place of a time column.
        time_unit: s, ms, us, ns, min, h or d.
        span: [from, to], in seconds from the first row.
        hold: "held": an input acts until the next sample. "linear": it is interpolated.

    Examples:
        >>> data = sirl.from_frame({"t": [0, 1, 2], "x1": [0, 0.5, 0.8], "u1": [1, 1, 0]})
    """
    options = {name: value for name, value in locals().items() if name != "frame"}
    frame = require("pandas", "logs").DataFrame(frame)
    if frame.index.name is not None or frame.index.dtype.kind in "Mm":
        frame = frame.reset_index(names=frame.index.name or "t", allow_duplicates=True)
    return to_trajectories(frame.reset_index(drop=True), Columns(**options), "data", "row")


def refuse_if_long(source: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(source, f"has more than {MAX_ROWS:,} rows, the limit; use a part of it")


def to_trajectories(frame: Any, columns: Columns, source: str, row_word: str) -> Trajectories:
    """The frame's index gives each row's place in `source`, for messages."""

    def where(row: Any) -> str:
        return f"{source}, {row_word} {row}"

    refuse_if_long(source, len(frame))
    header, notes = [str(name).strip() for name in frame.columns], list[str]()
    found = columns.find(header, source)
    rows = _numbers(frame, header, found, columns, source, where, notes)
    rows = _without_faults(_within(rows, columns.span, source), source, where, notes)

    def names(chosen: Sequence[Column] | None, places: list[int]) -> list[str] | None:
        given = [
            header[i] if isinstance(c, int) else c
            for c, i in zip(chosen or (), places, strict=False)
        ]
        return given if given and len(set(given)) == len(given) else None

    ends = len(found.measured), rows.values.shape[1] - len(columns.disturbances or ())
    measured, inputs, disturbances = np.split(rows.values, ends, 1)
    data = Trajectories(
        rows.times,
        None if columns.outputs else measured,
        inputs,
        outputs=measured if columns.outputs else None,
        disturbances=disturbances if columns.disturbances else None,
        episodes=rows.labels,
        hold=columns.hold,
        state_names=names(columns.measured, found.measured),
        input_names=names(columns.inputs, found.inputs),
    )
    data.notes = notes
    return data


class _Rows(NamedTuple):
    lines: np.ndarray
    times: np.ndarray
    values: np.ndarray
    labels: np.ndarray

    def select(self, chosen: np.ndarray) -> "_Rows":
        return _Rows(*(part[chosen] for part in self))


def _numbers(
    frame: Any,
    header: list[str],
    found: Found,
    columns: Columns,
    source: str,
    where: cells.Where,
    notes: list[str],
) -> _Rows:
    signals, time = [*found.measured, *found.inputs], found.time
    used = signals if time is None else [time, *signals]
    kept = list(dict.fromkeys(used if found.episode is None else [*used, found.episode]))
    table = frame.iloc[:, kept].set_axis(kept, axis=1).apply(cells.tidy)
    # With no time column, a row that holds only other signals still takes up a period.
    blank = (table if time is not None else frame.apply(cells.tidy)).isna().all(axis=1)
    table, stated = table[~blank], ""
    if len(table) and not cells.has_digits(table[used].iloc[:1]).any(axis=None):
        stated = "" if time is None else str(table[time].fillna("").iloc[0])
        notes.append(f"{where(table.index[0])} was read as a row of units.")
        table = table.iloc[1:]
    if len(table) < 3:
        raise InputError(source, f"too few rows: it has {len(table)} rows of data; record more")

    decimal = columns.decimal or cells.decimal_mark([table[i] for i in used], where)
    choice("data.decimal", decimal, ".,")
    times = (columns.period or 0.0) * np.arange(len(table))
    if time is not None:
        stated = "".join(re.findall(r"[(\[](.*)[)\]]$", header[time])) or stated
        stated = stated or frame.attrs.get("units", {}).get(header[time], "")
        times = cells.seconds(table[time], header[time], stated, columns.time_unit, decimal, where)
    values = np.stack([cells.numbers(table[i], header[i], decimal, where) for i in signals], 1)
    for i, column in zip([time, *signals], (times, *values.T), strict=True):
        if i is not None and np.isnan(column).all():
            raise InputError(source, f"column {header[i]!r} is empty; fill it, or name another")
    labels = np.zeros(len(table), dtype=np.int64)
    if found.episode is not None:
        labels = table[found.episode].ffill().factorize()[0]
    return _Rows(table.index.to_numpy(), times, values, labels)


def _within(rows: _Rows, span: Sequence[float] | None, source: str) -> _Rows:
    if span is None:
        return rows
    elapsed = rows.times - rows.times[np.isfinite(rows.times)][0]
    margin = 1e-9 * np.nanmax(np.abs(elapsed))
    inside = np.flatnonzero((elapsed >= span[0] - margin) & (elapsed <= span[1] + margin))
    if len(inside) < 3:
        raise InputError(
            "data.span",
            f"holds {len(inside)} rows of {source}, which runs from 0 to {np.nanmax(elapsed):.6g} "
            "s; choose a part of that",
        )
    untimed = np.flatnonzero(~np.isfinite(elapsed))
    return rows.select(np.union1d(inside, untimed[(untimed > inside[0]) & (untimed < inside[-1])]))


def _without_faults(rows: _Rows, source: str, where: cells.Where, notes: list[str]) -> _Rows:
    """Without missing and repeated rows, and with a label for each unbroken stretch."""
    whole = np.isfinite(rows.values).all(1) & np.isfinite(rows.times)
    if not whole.all():
        first = where(rows.lines[~whole][0])
        notes.append(f"Dropped {(~whole).sum()} rows with missing values; the first is {first}.")
    # A dropped row breaks the episode, since its input is not known.
    rows, breaks = rows.select(whole), np.cumsum(~whole)[whole]
    if len(breaks) < 3:
        raise InputError(
            source, f"too few rows: only {len(breaks)} are complete; check the columns"
        )

    still = (np.diff(rows.labels) == 0) & (np.diff(rows.times) == 0)
    repeated = np.r_[False, still & (np.diff(rows.values, axis=0) == 0).all(1)]
    if repeated.any():
        first = where(rows.lines[repeated][0])
        notes.append(f"Dropped {repeated.sum()} repeated rows; the first is {first}.")
        rows, breaks = rows.select(~repeated), breaks[~repeated]
    same, times = np.diff(rows.labels) == 0, rows.times
    backwards = same & (np.diff(times) <= 0)
    if backwards.any():
        i = int(backwards.argmax())
        raise InputError(
            where(rows.lines[i + 1]),
            f"time runs backwards or stands still ({times[i]:.9g} s, then {times[i + 1]:.9g} s); "
            "sort the rows, log time with more digits, give data.period, or mark restarts in an "
            "episode column",
        )
    return rows._replace(labels=np.cumsum(np.r_[False, ~same | (np.diff(breaks) > 0)]))
