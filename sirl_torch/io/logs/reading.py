"""Log files as trajectories."""

import functools
import glob
import logging
import operator
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sirl_torch._base.errors import InputError, MissingExtraError, require
from sirl_torch._base.writing import PathLike
from sirl_torch.io.logs.arrays import ARRAY_SUFFIXES, read_arrays
from sirl_torch.io.logs.columns import Column, Columns
from sirl_torch.io.logs.frames import refuse_if_long, to_trajectories
from sirl_torch.io.logs.text_tables import HEADER_WITHIN, find_header, read_text_table
from sirl_torch.sources.trajectories import Trajectories

MAX_BYTES = 1_000_000_000
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
_SUFFIXES = (".csv", ".tsv", ".txt", ".parquet", ".pq", *ARRAY_SUFFIXES, *_WORKBOOKS)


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
    and counted in the result's `notes`.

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
    options = {name: value for name, value in locals().items() if name not in ("path", "encoding")}
    columns, files = Columns(**options), _files(path)
    _refuse_if_large(str(files[0]), sum(file.stat().st_size for file in files))
    parts = []
    for file in files:
        frame, word = _read_table(file, columns, encoding)
        parts.append(to_trajectories(frame, columns, str(file), word))
        parts[-1].notes += frame.attrs.get("notes", [])
        refuse_if_long(str(file), sum(map(len, parts)))
    data = functools.reduce(operator.add, parts)
    for note in data.notes:
        logging.getLogger("sirl_torch").warning(note)
    return data


def _refuse_if_large(source: str, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(source, f"the logs exceed the limit of {MAX_BYTES:,} bytes; use a part")


def _lines_in(file: Path) -> int:
    with file.open("rb") as raw:
        blocks = iter(lambda: raw.read(1 << 22), b"")
        return sum(max(block.count(b"\n"), block.count(b"\r")) for block in blocks)


def _files(path: Any) -> list[Path]:
    if isinstance(path, list | tuple) and path:
        return [file for entry in path for file in _files(entry)]
    if not isinstance(path, str | os.PathLike):
        raise InputError("path", f"got {path!r}; give the path of a log file")
    given = Path(path).expanduser()
    if given.is_file():
        return [given]
    if given.is_dir():
        files = [file for file in given.iterdir() if file.suffix.lower() in _SUFFIXES]
    else:
        files = [Path(name) for name in glob.glob(str(given)) if Path(name).is_file()]
    if not files:
        raise InputError("path", f"there is no log file at {str(path)!r}; check the path")
    return sorted(files)


def _read_table(file: Path, columns: Columns, encoding: str | None) -> tuple[Any, str]:
    """The table, and what its rows are called."""
    suffix = file.suffix.lower()
    try:
        if suffix in (".parquet", ".pq"):
            source = require("pyarrow.parquet", "logs").ParquetFile(file)
            refuse_if_long(str(file), source.metadata.num_rows)
            frame = source.read().to_pandas(ignore_metadata=True)
            # pandas keeps an evenly spaced index in the metadata alone.
            for index in (source.schema_arrow.pandas_metadata or {}).get("index_columns", []):
                if isinstance(index, dict) and index["name"] and index["name"] not in frame:
                    frame[index["name"]] = np.arange(index["start"], index["stop"], index["step"])
        elif suffix in ARRAY_SUFFIXES:
            frame = read_arrays(file, columns, functools.partial(_refuse_if_large, str(file)))
        elif suffix in _WORKBOOKS:
            return _read_workbook(file, columns), "row"
        else:
            refuse_if_long(str(file), _lines_in(file) - HEADER_WITHIN)
            return read_text_table(file, encoding, columns), "line"
    except (InputError, MissingExtraError):
        raise
    except Exception as error:  # each parser has error types of its own
        raise InputError(str(file), f"cannot be read ({error}); save it again") from error
    frame.index = np.arange(len(frame)) + 1
    return frame, "row"


def _read_workbook(file: Path, columns: Columns) -> Any:
    """The one sheet that holds the most of the wanted columns."""
    require("python_calamine", "logs")
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            _refuse_if_large(str(file), sum(entry.file_size for entry in archive.infolist()))
    book = require("pandas", "logs").read_excel(file, None, header=None, engine="calamine")
    sheets = {
        name: (sheet, *find_header(_as_text(sheet.head(HEADER_WITHIN)), columns))
        for name, sheet in book.items()
        if sheet.size
    }
    most = max((found[1] for found in sheets.values()), default=None)
    best = [name for name, found in sheets.items() if found[1] == most]
    if not best or (len(best) > 1 and (most or columns.by_number)):
        raise InputError(str(file), f"has {len(best)} sheets that fit, {best}; keep one in it")
    sheet, _, first, names = sheets[best[0]]
    frame = sheet.iloc[first:].set_axis(names, axis=1).infer_objects()
    frame.index = frame.index + 1
    frame.attrs["notes"] = [f"Read the sheet {best[0]!r} of {file.name}."] * (len(book) > 1)
    return frame


def _as_text(table: Any) -> list[list[str]]:
    return table.astype("string").fillna("").values.tolist()
