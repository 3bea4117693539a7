"""`read_log`: finding a log's files, and reading each with the reader of its format."""

import functools
import glob
import logging
import operator
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sirl_torch._base.errors import InputError, MissingExtraError, require
from sirl_torch._base.writing import PathLike
from sirl_torch.io.logs.arrays import ARRAY_SUFFIXES, read_arrays, unpacked_size
from sirl_torch.io.logs.columns import Column, Columns
from sirl_torch.io.logs.frames import refuse_too_many_rows, to_trajectories
from sirl_torch.io.logs.tables import HEADER_WITHIN, Header, Table, find_header
from sirl_torch.io.logs.text_tables import count_lines, read_text_table
from sirl_torch.sources.trajectories import Trajectories

MAX_BYTES = 1_000_000_000

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_PARQUET_SUFFIXES = (".parquet", ".pq")
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
# Only these files of a folder are read. A file that is named outright may have any suffix.
_LOG_SUFFIXES = (*_TEXT_SUFFIXES, *_PARQUET_SUFFIXES, *ARRAY_SUFFIXES, *_WORKBOOK_SUFFIXES)


def read_log(
    path: PathLike | Sequence[PathLike],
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
    decimal: str | None = None,
    encoding: str | None = None,
) -> Trajectories:
    """Read text, Excel, Parquet, .npz, .mat or HDF5: a file, folder, pattern, or list of them.

    The columns are t, x1.., u1.. and an optional episode, unless named here, or numbered from 0.
    Names match in any letter case, with or without a unit. Rows with missing values are dropped,
    and counted in the result's `notes`. Rows that each hold one topic are merged.

    Args:
        path: A file, folder or pattern, or a list of them.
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
        decimal: "." or ",".
        encoding: Of a text file.

    Examples:
        >>> sirl.read_log("examples/motor_log.csv").states.shape
        torch.Size([3000, 3])
    """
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
        decimal=decimal,
    )
    files = _find_files(path)
    _refuse_too_many_bytes(files[0], sum(file.stat().st_size for file in files))

    parts = []
    for file in files:
        table = _read_table(file, columns, encoding)
        parts.append(to_trajectories(table, columns))
        refuse_too_many_rows(str(file), sum(len(part) for part in parts))
    data = functools.reduce(operator.add, parts)

    for note in data.notes:
        logging.getLogger("sirl_torch").warning(note)
    return data


def _find_files(path: PathLike | Sequence[PathLike]) -> list[Path]:
    """The files that a path stands for. Those of a folder or a pattern are sorted by name."""
    if isinstance(path, list | tuple) and path:
        return [file for entry in path for file in _find_files(entry)]
    if not isinstance(path, str | os.PathLike):
        raise InputError("path", f"got {path!r}; give the path of a log file")

    expanded = Path(path).expanduser()
    if expanded.is_file():
        return [expanded]
    if expanded.is_dir():
        files = [file for file in expanded.iterdir() if file.suffix.lower() in _LOG_SUFFIXES]
    else:
        files = [Path(name) for name in glob.glob(str(expanded)) if Path(name).is_file()]
    if not files:
        raise InputError("path", f"there is no log file at {str(path)!r}; check the path")
    return sorted(files)


def _read_table(file: Path, columns: Columns, encoding: str | None) -> Table:
    """One file's table. A file whose suffix names no other format is read as text."""
    suffix = file.suffix.lower()
    try:
        if suffix in _PARQUET_SUFFIXES:
            return _read_parquet(file)
        if suffix in ARRAY_SUFFIXES:
            return read_arrays(file, columns, functools.partial(_refuse_too_many_bytes, file))
        if suffix in _WORKBOOK_SUFFIXES:
            return _read_workbook(file, columns)
        # Some of the lines may be titles, so this refuses only what is certain to be too long.
        refuse_too_many_rows(str(file), count_lines(file) - HEADER_WITHIN)
        return read_text_table(file, encoding, columns)
    except (InputError, MissingExtraError):
        raise
    except Exception as error:  # each parser has error types of its own
        raise InputError(str(file), f"cannot be read ({error}); save it again") from error


def _read_parquet(file: Path) -> Table:
    """The table of a Parquet file, with a named index as one of its columns."""
    parquet = require("pyarrow.parquet", "logs").ParquetFile(file)
    refuse_too_many_rows(str(file), parquet.metadata.num_rows)
    frame = parquet.read().to_pandas(ignore_metadata=True)

    # pandas keeps an evenly spaced index in the metadata alone.
    metadata = parquet.schema_arrow.pandas_metadata or {}
    for index in metadata.get("index_columns", []):
        is_range = isinstance(index, dict)
        if is_range and index["name"] and index["name"] not in frame:
            frame[index["name"]] = np.arange(index["start"], index["stop"], index["step"])

    frame.index = np.arange(len(frame)) + 1
    return Table(frame, str(file))


def _read_workbook(file: Path, columns: Columns) -> Table:
    """The table of the one sheet that holds the most of the wanted columns."""
    require("python_calamine", "logs")
    if zipfile.is_zipfile(file):
        _refuse_too_many_bytes(file, unpacked_size(file))
    pandas = require("pandas", "logs")
    sheets = pandas.read_excel(file, sheet_name=None, header=None, engine="calamine")

    headers = {}
    for name, sheet in sheets.items():
        if sheet.size:
            top_rows = sheet.head(HEADER_WITHIN).astype("string").fillna("")
            headers[name] = find_header(top_rows.values.tolist(), columns)
    name = _best_sheet(file, headers, columns)

    header = headers[name]
    frame = sheets[name].iloc[header.first_data_row :]
    frame = frame.set_axis(header.names, axis=1).infer_objects()
    frame.index = frame.index + 1  # as a spreadsheet numbers its rows
    notes = []
    if len(sheets) > 1:
        notes.append(f"Read the sheet {name!r} of {file.name}.")
    return Table(frame, str(file), notes=notes)


def _best_sheet(file: Path, headers: dict[str, Header], columns: Columns) -> str:
    """The name of the sheet whose header fits best. A tie between sheets that fit is an error."""
    best_score = max((header.score for header in headers.values()), default=0)
    best = [name for name, header in headers.items() if header.score == best_score]
    # If no sheet has a wanted name, the first is read, so that the error names a missing column.
    any_fits = best_score > 0 or columns.by_number
    if not best or (len(best) > 1 and any_fits):
        raise InputError(str(file), f"has {len(best)} sheets that fit, {best}; keep one in it")
    return best[0]


def _refuse_too_many_bytes(file: Path, n_bytes: int) -> None:
    if n_bytes > MAX_BYTES:
        raise InputError(str(file), f"the logs exceed the limit of {MAX_BYTES:,} bytes; use a part")
