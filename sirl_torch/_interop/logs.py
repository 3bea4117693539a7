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
from sirl_torch._bellman.trajectories import Trajectories
from sirl_torch._interop.columns import Columns
from sirl_torch._interop.frames import refuse_if_long, to_trajectories
from sirl_torch._interop.text_tables import read_text_table

MAX_BYTES = 1_000_000_000
_SUFFIXES = (".csv", ".tsv", ".txt", ".parquet", ".pq", ".npz", ".mat")


def read_log(
    path: PathLike | Sequence[PathLike],
    *,
    time: str | None = None,
    states: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    episode: str | None = None,
    hold: str = "held",
    decimal: str | None = None,
    encoding: str | None = None,
) -> Trajectories:
    """Read CSV, TSV, Parquet, .npz or .mat: a file, a folder, a pattern, or a list of them.

    The columns are t, x1.., u1.. and an optional episode, unless named here. `hold` is "held" or
    "linear". `decimal` and `encoding` are needed only where a file is ambiguous. Rows with missing
    values are dropped, and counted in the result's `notes`.
    """
    columns, files = Columns(time, states, inputs, episode), _files(path)
    _refuse_if_large(str(files[0]), sum(file.stat().st_size for file in files))
    parts = []
    for file in files:
        frame, word = _read_table(file, columns, encoding)
        parts.append(to_trajectories(frame, columns, str(file), word, hold, decimal))
        refuse_if_long(str(file), sum(map(len, parts)))
    data = functools.reduce(operator.add, parts)
    for note in data.notes:
        logging.getLogger("sirl_torch").warning(note)
    return data


def _refuse_if_large(source: str, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(source, f"the logs exceed the limit of {MAX_BYTES:,} bytes; use a part")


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
        elif suffix == ".npz":
            with zipfile.ZipFile(file) as archive:
                _refuse_if_large(str(file), sum(entry.file_size for entry in archive.infolist()))
            with np.load(file, allow_pickle=False) as arrays:
                frame = _from_arrays(dict(arrays))
        elif suffix == ".mat":
            from scipy.io import loadmat, whosmat

            _refuse_if_large(str(file), sum(8 * int(np.prod(v[1])) for v in whosmat(file)))
            frame = _from_arrays(loadmat(file, simplify_cells=True))
        else:
            return read_text_table(file, encoding, columns.score), "line"
    except (InputError, MissingExtraError):
        raise
    except Exception as error:  # each parser has error types of its own
        fix = "save it with save(..., '-v7')" if suffix == ".mat" else "save it again"
        raise InputError(str(file), f"cannot be read ({error}); {fix}") from error
    frame.index = np.arange(len(frame)) + 1
    return frame, "row"


def _from_arrays(arrays: dict[str, Any]) -> Any:
    """Vectors are columns, a matrix x gives x1, x2, ..., and a struct's fields are variables."""
    for struct in [value for value in arrays.values() if isinstance(value, dict)]:
        arrays = {**struct, **arrays}
    tables = {
        name: value.squeeze()
        for name, value in arrays.items()
        if isinstance(value, np.ndarray) and value.squeeze().ndim in (1, 2)
    }
    rows = max((max(table.shape) for table in tables.values()), default=0)
    columns = {}
    for name, table in tables.items():
        if table.shape == (rows,):
            columns[name] = table
        elif rows in table.shape:
            for i, column in enumerate(table.T if len(table) == rows else table):
                columns[f"{name}{i + 1}"] = column
        elif max(table.shape) > rows / 2:
            raise ValueError(f"{name} has {max(table.shape)} rows where others have {rows}")
    return require("pandas", "logs").DataFrame(columns)
