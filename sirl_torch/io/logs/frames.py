"""A table as trajectories: its chosen columns as numbers, with its faulty rows left out."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from sirl_torch._base.errors import InputError, choice, require
from sirl_torch.io.logs import cells, topics
from sirl_torch.io.logs.columns import Column, Columns, find_columns
from sirl_torch.io.logs.tables import Table
from sirl_torch.io.logs.times import TimeColumn
from sirl_torch.sources.merging import merged
from sirl_torch.sources.trajectories import Trajectories, wild_times

if TYPE_CHECKING:
    import pandas as pd

MAX_ROWS = 10_000_000
_FEWEST_ROWS = 3
# A span is widened by this share of the log's length, so that rounding drops no row at its ends.
_SPAN_MARGIN = 1e-9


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
    frame = require("pandas", "logs").DataFrame(frame)
    # An index that has a name, or holds times, is a column like any other.
    if frame.index.name is not None or frame.index.dtype.kind in cells.TIME_KINDS:
        frame = frame.reset_index(names=frame.index.name or "t", allow_duplicates=True)
    table = Table(frame.reset_index(drop=True), source="data")
    columns = Columns(
        time=time,
        states=states,
        outputs=outputs,
        inputs=inputs,
        disturbances=disturbances,
        episode=episode,
        period=period,
        time_unit=time_unit,
        span=span,
        hold=hold,
    )
    return to_trajectories(table, columns)


def to_trajectories(table: Table, columns: Columns) -> Trajectories:
    """The trajectories in the chosen columns of a table. Their `notes` say what was left out."""
    refuse_too_many_rows(table.source, len(table.frame))
    return _Conversion(table, columns).trajectories()


def refuse_too_many_rows(source: str, n_rows: int) -> None:
    if n_rows > MAX_ROWS:
        raise InputError(source, f"has more than {MAX_ROWS:,} rows, the limit; use a part of it")


@dataclass(frozen=True)
class _Samples:
    """The rows of a log as numbers. Each array has an entry, or a row, for each sample.

    Attributes:
        rows: The number of each in the source, for messages.
        times: In seconds.
        signals: The measurements, the inputs and the disturbances, side by side.
        episodes: A label that changes where the log marks a restart.
        gaps: How many faulty rows have been dropped before each.
    """

    rows: np.ndarray
    times: np.ndarray
    signals: np.ndarray
    episodes: np.ndarray
    gaps: np.ndarray

    def select(self, chosen: np.ndarray) -> _Samples:
        """The samples at these indices, or where this mask is true."""
        return _Samples(
            self.rows[chosen],
            self.times[chosen],
            self.signals[chosen],
            self.episodes[chosen],
            self.gaps[chosen],
        )

    def unbroken_stretches(self) -> np.ndarray:
        """A label that rises at each restart, and at each gap, where the input is not known."""
        is_break = (np.diff(self.episodes) != 0) | (np.diff(self.gaps) > 0)
        return np.cumsum(np.r_[False, is_break])


class _Conversion:
    """The steps from one table to trajectories, and the notes that they leave for the user."""

    def __init__(self, table: Table, columns: Columns) -> None:
        self.table = table
        self.columns = columns
        self.header = [str(name).strip() for name in table.frame.columns]
        self.positions = find_columns(columns, self.header, table.source)
        self.notes: list[str] = []

    def trajectories(self) -> Trajectories:
        samples = self._read_samples()
        if topics.has_topics(samples.signals):
            samples = self._with_topics_merged(samples)
        else:
            samples = self._without_wild_times(samples)
        if self.columns.span is not None:
            samples = self._within_span(samples, *self.columns.span)
        samples = self._without_incomplete_rows(samples)
        samples = self._without_repeated_rows(samples)
        self._refuse_unless_time_advances(samples)
        return self._as_trajectories(samples)

    # From cells to numbers

    def _read_samples(self) -> _Samples:
        frame, unit_in_row = self._without_row_of_units(self._chosen_cells())
        if len(frame) < _FEWEST_ROWS:
            raise InputError(
                self.table.source, f"too few rows: it has {len(frame)} rows of data; record more"
            )

        decimal = self._decimal_mark(frame)
        times = self._times(frame, unit_in_row, decimal)
        signals = [
            cells.numbers(frame[position], self.header[position], decimal, self.table.locate)
            for position in self.positions.signals
        ]
        if self.positions.time is not None:
            self._refuse_if_empty(self.positions.time, times)
        for position, values in zip(self.positions.signals, signals, strict=True):
            self._refuse_if_empty(position, values)

        return _Samples(
            rows=frame.index.to_numpy(),
            times=times,
            signals=np.stack(signals, axis=1),
            episodes=self._episodes(frame),
            gaps=np.zeros(len(frame), dtype=np.int64),
        )

    def _chosen_cells(self) -> pd.DataFrame:
        """The chosen columns, tidied and with no blank rows. Each is labelled by its position."""
        chosen = self.positions.time_and_signals
        episode = self.positions.episode
        if episode is not None and episode not in chosen:
            chosen = [*chosen, episode]
        frame = self.table.frame.iloc[:, chosen].set_axis(chosen, axis=1).apply(cells.tidy)

        if self.positions.time is None:
            # With no time column, a row that holds only other signals still takes up a period.
            is_blank = self.table.frame.apply(cells.tidy).isna().all(axis=1)
        else:
            is_blank = frame.isna().all(axis=1)
        return frame[~is_blank]

    def _without_row_of_units(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, str]:
        """The cells below a first row that has no numbers, and that row's unit of time, or ""."""
        first_row = frame[self.positions.time_and_signals].iloc[:1]
        if not len(first_row) or cells.has_numbers(first_row):
            return frame, ""

        self.notes.append(f"{self.table.locate(frame.index[0])} was read as a row of units.")
        unit = ""
        if self.positions.time is not None:
            unit = str(frame[self.positions.time].fillna("").iloc[0])
        return frame.iloc[1:], unit

    def _decimal_mark(self, frame: pd.DataFrame) -> str:
        decimal = self.columns.decimal
        if not decimal:
            numeric_columns = [frame[position] for position in self.positions.time_and_signals]
            decimal = cells.decimal_mark(numeric_columns, self.table.locate)
        return choice("data.decimal", decimal, (".", ","))

    def _times(self, frame: pd.DataFrame, unit_in_row: str, decimal: str) -> np.ndarray:
        """Each row's time in seconds, from the time column, or else from the period."""
        position = self.positions.time
        if position is None:
            # `find_columns` does without a time column only where a period is given.
            return cast(float, self.columns.period) * np.arange(len(frame))

        name = self.header[position]
        brackets = re.search(r"[(\[](.*)[)\]]$", name)
        unit_in_name = brackets[1] if brackets else ""
        column = TimeColumn(
            frame[position],
            name,
            stated_unit=unit_in_name or unit_in_row or self.table.units.get(name, ""),
            given_unit=self.columns.time_unit,
            decimal=decimal,
            locate=self.table.locate,
        )
        return column.seconds()

    def _episodes(self, frame: pd.DataFrame) -> np.ndarray:
        """An integer for each row's episode. An empty cell continues the episode above it."""
        if self.positions.episode is None:
            return np.zeros(len(frame), dtype=np.int64)
        labels, _ = frame[self.positions.episode].ffill().factorize()
        return labels

    def _refuse_if_empty(self, position: int, values: np.ndarray) -> None:
        if np.isnan(values).all():
            raise InputError(
                self.table.source,
                f"column {self.header[position]!r} is empty; fill it, or name another",
            )

    # Topics

    def _with_topics_merged(self, samples: _Samples) -> _Samples:
        """The samples at the times of one reading, from rows that each hold only some signals."""
        n_rows = len(samples.rows)
        samples = samples.select(np.isfinite(samples.times))
        restarts = np.diff(samples.episodes, prepend=samples.episodes[0]) != 0
        episodes = restarts.cumsum()
        if not topics.each_topic_advances(samples.times, episodes, samples.signals):
            self._refuse_unless_time_advances(samples)
        moments = topics.by_moment(samples.times, episodes, samples.signals)
        samples = replace(samples.select(moments.rows), signals=moments.signals)

        readings, inputs = np.split(samples.signals, [len(self.positions.measured)], axis=1)
        log = merged(
            samples.times,
            episodes[moments.rows],
            readings,
            inputs,
            held=self.columns.hold == "held",
            whole_state=not self.columns.outputs,
        )
        self.notes.append(
            f"The rows of {self.table.source} each hold only some topics. Its {n_rows:,} rows were "
            f"merged into {len(log.rows):,} samples, at the times of one reading."
        )
        return replace(samples.select(log.rows), signals=np.hstack([log.readings, log.inputs]))

    # Leaving out rows

    def _without_wild_times(self, samples: _Samples) -> _Samples:
        """The samples without those whose times are spikes. Each leaves a gap."""
        has_time = np.isfinite(samples.times)
        is_wild = np.zeros_like(has_time)
        is_wild[has_time] = wild_times(samples.times[has_time], samples.episodes[has_time])
        if not is_wild.any():
            return samples
        first = self.table.locate(samples.rows[is_wild][0])
        self.notes.append(
            f"Dropped {is_wild.sum()} rows whose times are spikes; the first is {first}."
        )
        return replace(samples, gaps=np.cumsum(is_wild)).select(~is_wild)

    def _within_span(self, samples: _Samples, start: float, end: float) -> _Samples:
        """The samples from `start` to `end`, in seconds from the first row."""
        first_time = samples.times[np.isfinite(samples.times)][0]
        elapsed = samples.times - first_time
        margin = _SPAN_MARGIN * np.nanmax(np.abs(elapsed))
        inside = np.flatnonzero((elapsed >= start - margin) & (elapsed <= end + margin))
        if len(inside) < _FEWEST_ROWS:
            raise InputError(
                "data.span",
                f"holds {len(inside)} rows of {self.table.source}, which runs from 0 to "
                f"{np.nanmax(elapsed):.6g} s; choose a part of that",
            )

        # Rows with no time stay if they lie among the others, so that they count as gaps.
        untimed = np.flatnonzero(~np.isfinite(elapsed))
        untimed_inside = untimed[(untimed > inside[0]) & (untimed < inside[-1])]
        return samples.select(np.union1d(inside, untimed_inside))

    def _without_incomplete_rows(self, samples: _Samples) -> _Samples:
        is_complete = np.isfinite(samples.signals).all(axis=1) & np.isfinite(samples.times)
        dropped = samples.rows[~is_complete]
        if len(dropped):
            first = self.table.locate(dropped[0])
            self.notes.append(
                f"Dropped {len(dropped)} rows with missing values; the first is {first}."
            )
        if is_complete.sum() < _FEWEST_ROWS:
            raise InputError(
                self.table.source,
                f"too few rows: only {is_complete.sum()} are complete; check the columns",
            )
        return replace(samples, gaps=samples.gaps + np.cumsum(~is_complete)).select(is_complete)

    def _without_repeated_rows(self, samples: _Samples) -> _Samples:
        same_episode = np.diff(samples.episodes) == 0
        same_time = np.diff(samples.times) == 0
        same_signals = (np.diff(samples.signals, axis=0) == 0).all(axis=1)
        is_repeat = np.r_[False, same_episode & same_time & same_signals]
        dropped = samples.rows[is_repeat]
        if not len(dropped):
            return samples
        first = self.table.locate(dropped[0])
        self.notes.append(f"Dropped {len(dropped)} repeated rows; the first is {first}.")
        return samples.select(~is_repeat)

    def _refuse_unless_time_advances(self, samples: _Samples) -> None:
        same_episode = np.diff(samples.episodes) == 0
        fails_to_advance = same_episode & (np.diff(samples.times) <= 0)
        if fails_to_advance.any():
            step = int(fails_to_advance.argmax())
            before, after = samples.times[step : step + 2]
            raise InputError(
                self.table.locate(samples.rows[step + 1]),
                f"time runs backwards or stands still ({before:.9g} s, then {after:.9g} s); "
                "sort the rows, log time with more digits, give data.period, or mark restarts in "
                "an episode column",
            )

    # The result

    def _as_trajectories(self, samples: _Samples) -> Trajectories:
        columns, positions = self.columns, self.positions
        n_measured = len(positions.measured)
        n_inputs = len(positions.inputs)
        measured, inputs, disturbances = np.split(
            samples.signals, [n_measured, n_measured + n_inputs], axis=1
        )
        data = Trajectories(
            samples.times,
            None if columns.outputs else measured,
            inputs,
            outputs=measured if columns.outputs else None,
            disturbances=disturbances if columns.disturbances else None,
            episodes=samples.unbroken_stretches(),
            hold=columns.hold,
            state_names=self._signal_names(columns.measured, positions.measured),
            input_names=self._signal_names(columns.inputs, positions.inputs),
        )
        data.notes = [*self.notes, *self.table.notes]
        return data

    def _signal_names(
        self, chosen: Sequence[Column] | None, positions: list[int]
    ) -> list[str] | None:
        """The names that the user chose, or None if there are none or they are not distinct."""
        if chosen is None:
            return None
        names = [
            self.header[position] if isinstance(column, int) else column
            for column, position in zip(chosen, positions, strict=True)
        ]
        return names if len(set(names)) == len(names) else None
