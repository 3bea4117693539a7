"""Files of named arrays as tables: .npz, .mat and HDF5."""

import math
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sirl_torch._base.errors import InputError, require
from sirl_torch.io.logs.columns import Columns

ARRAY_SUFFIXES = (".npz", ".mat", ".h5", ".hdf5", ".hdf")
_UNIT = "\0unit"  # after a variable's name, for the entry that holds its unit
Variables = Iterator[tuple[str, Any]]  # each under its full name, such as run.motor.speed


def read_arrays(file: Path, columns: Columns, afford: Callable[[int], None]) -> Any:
    """Vectors are columns, and a matrix x gives x1, x2, ... `afford` is told the size in bytes.

    A field goes by its own name where no other variable shares that, and else by its full one.
    """
    variables = dict(_variables(file, afford))
    units = {
        name.removesuffix(_UNIT): variables.pop(name)
        for name in list(variables)
        if name.endswith(_UNIT)
    }
    tables = {
        name: value.squeeze().astype(value.dtype.newbyteorder("="), copy=False)
        for name, value in variables.items()
        if isinstance(value, np.ndarray)
        and value.dtype.kind != "O"
        and value.squeeze().ndim in (1, 2)
    }
    chosen = [columns.time, columns.episode, *(columns.measured or ()), *columns.driving]
    wanted = {str(name).casefold() for name in chosen}
    leaves = Counter(name.rpartition(".")[2] for name in tables)
    fields, stated = [], {}
    for name, table in tables.items():
        leaf = name.rpartition(".")[2]
        full = leaves[leaf] > 1 or any(own.startswith(name.casefold()) for own in wanted)
        fields.append((name if full else leaf, table))
        stated[fields[-1][0]] = units.get(name, "")

    rows = _length(fields, columns)
    named, left_out = list[tuple[str, np.ndarray]](), [n for n in variables if n not in tables]
    for name, table in fields:
        own = _columns(name, table, rows)
        named += own
        if not own and _is_wanted(name, table, columns):
            raise InputError(
                str(file),
                f"{name} has {max(table.shape)} rows where others have {rows}; cut them to match",
            )
        left_out += [name] * (not own)
    frame = require("pandas", "logs").DataFrame(dict(enumerate(column for _, column in named)))
    frame.columns = [name for name, _ in named]
    note = f"{file.name} also holds {', '.join(left_out[:20])}, which are not {rows} rows long."
    frame.attrs["notes"] = [note] * bool(left_out)
    frame.attrs["units"] = stated
    return frame


def _columns(name: str, table: np.ndarray, rows: int) -> list[tuple[str, np.ndarray]]:
    if rows not in table.shape:
        return []
    if table.ndim == 1:
        return [(name, table)]
    return [(f"{name}{i}", c) for i, c in enumerate(table.T if len(table) == rows else table, 1)]


def _is_wanted(name: str, table: np.ndarray, columns: Columns) -> bool:
    own = _columns(name, table, max(table.shape))
    return bool(columns.score([label for label, _ in own[:100]]))


def _length(fields: list[tuple[str, np.ndarray]], columns: Columns) -> int:
    """That of the wanted variables, or else of the longest."""
    wanted = [max(table.shape) for name, table in fields if _is_wanted(name, table, columns)]
    return max(wanted or [max(table.shape) for _, table in fields], default=0)


def _variables(file: Path, afford: Callable[[int], None]) -> Variables:
    with file.open("rb") as raw:
        head = raw.read(520)
    if b"\x89HDF" in (head[:4], head[512:516]):
        yield from _hdf5(file, afford)
    elif file.suffix.lower() == ".mat":
        from scipy.io import loadmat, whosmat

        afford(sum(8 * math.prod(variable[1]) for variable in whosmat(file)))
        stored = loadmat(file, simplify_cells=True)
        yield from _fields({k: v for k, v in stored.items() if not k.startswith("__")}, "")
    else:
        with zipfile.ZipFile(file) as archive:
            afford(sum(entry.file_size for entry in archive.infolist()))
        with np.load(file, allow_pickle=False) as arrays:
            yield from _fields(dict(arrays), "")


def _fields(value: Any, name: str) -> Variables:
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    elif isinstance(value, list):
        value = {str(i): item for i, item in enumerate(value, 1)}
    if not isinstance(value, dict):
        yield name, value
        return
    for key, item in value.items():
        yield from _fields(item, f"{name}.{key}" if name else key)


def _hdf5(file: Path, afford: Callable[[int], None]) -> Variables:
    h5py, found = require("h5py", "logs"), dict[str, Any]()
    with h5py.File(file, "r") as stored:
        stored.visititems(found.__setitem__)
        # MATLAB keeps its own bookkeeping in groups such as #refs#.
        sets = {k: v for k, v in found.items() if isinstance(v, h5py.Dataset) and k[0] != "#"}
        afford(sum(dataset.nbytes for dataset in sets.values()))
        for name, dataset in sets.items():
            text = dataset.attrs.get("MATLAB_class") == b"char"
            yield from _fields(None if text else dataset[()], name.replace("/", "."))
            for key in (key for key in dataset.attrs if key.lower() in ("unit", "units")):
                unit = np.ravel(dataset.attrs[key])[0]
                text = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
                yield name.replace("/", ".") + _UNIT, text
