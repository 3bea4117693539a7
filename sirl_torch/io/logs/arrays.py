"""Files of named arrays as tables: .npz, .mat and HDF5.

Such a file holds variables of any shape, which may be nested in structs or groups. A variable's
full name is its path, such as run.motor.speed.
"""

import contextlib
import io
import math
import zipfile
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from sirl_torch._base.errors import InputError, require
from sirl_torch.io.logs.columns import Columns, find_columns
from sirl_torch.io.logs.tables import Table

ARRAY_SUFFIXES = (".npz", ".mat", ".h5", ".hdf5", ".hdf")

# HDF5 starts with its signature. A .mat file of version 7.3 is HDF5, after MATLAB's own header.
_HDF5_SIGNATURE = b"\x89HDF"
_MATLAB_HEADER_BYTES = 512

_MOST_COLUMNS_TRIED = 100  # of a matrix, to see whether it is wanted
_MOST_NAMES_IN_NOTE = 20

# A reader tells this how many bytes it is about to load, and it raises if they are too many.
SizeCheck = Callable[[int], None]


class _Contents(NamedTuple):
    """A file's variables, and the units that it states for some. Both are by full name.

    `objects` names MATLAB's objects, such as a datetime or a table, which only MATLAB can read.
    """

    variables: dict[str, object]
    units: dict[str, str]
    objects: Sequence[str] = ()


class _Signal(NamedTuple):
    """A variable that is a vector or a matrix, under the name that the table gives it."""

    name: str
    values: np.ndarray
    unit: str

    @property
    def length(self) -> int:
        """The longer of its sides."""
        return max(self.values.shape)

    def columns(self, n_rows: int) -> dict[str, np.ndarray]:
        """Its columns, if a side is `n_rows` long. Those of a matrix x are named x1, x2, ..."""
        if n_rows not in self.values.shape:
            return {}
        if self.values.ndim == 1:
            return {self.name: self.values}
        vectors = self.values.T if len(self.values) == n_rows else self.values
        return {f"{self.name}{number}": vector for number, vector in enumerate(vectors, start=1)}

    def is_wanted(self, columns: Columns) -> bool:
        names = list(self.columns(self.length))
        return columns.count_wanted(names[:_MOST_COLUMNS_TRIED]) > 0


def read_arrays(file: Path, columns: Columns, check_size: SizeCheck) -> Table:
    """The table of all vectors and matrices in a file that are as long as the wanted ones."""
    contents = _load(file, check_size)
    signals = _signals(contents, columns)
    wanted = [signal for signal in signals.values() if signal.is_wanted(columns)]
    n_rows = max((signal.length for signal in wanted or signals.values()), default=0)

    # Two columns may share a name, as a matrix x and a vector x1 do, so these are lists.
    names: list[str] = []
    vectors: list[np.ndarray] = []
    left_out = [full_name for full_name in contents.variables if full_name not in signals]
    for signal in signals.values():
        its_columns = signal.columns(n_rows)
        if its_columns:
            names += its_columns.keys()
            vectors += its_columns.values()
        elif signal.is_wanted(columns):
            raise InputError(
                str(file),
                f"{signal.name} has {signal.length} rows where others have {n_rows}; "
                "cut them to match",
            )
        else:
            left_out.append(signal.name)

    frame = require("pandas", "logs").DataFrame(dict(enumerate(vectors)))
    frame.columns = names
    frame.index = np.arange(len(frame)) + 1
    notes = []
    if left_out:
        listed = ", ".join(left_out[:_MOST_NAMES_IN_NOTE])
        notes.append(f"{file.name} also holds {listed}, which are not {n_rows} rows long.")
    if contents.objects:
        notes.append(_note_on_objects(file, contents.objects, columns, names))
    units = {signal.name: signal.unit for signal in signals.values()}
    return Table(frame, str(file), units=units, notes=notes)


def _note_on_objects(file: Path, objects: Sequence[str], columns: Columns, names: list[str]) -> str:
    """A note on MATLAB's objects. If the arrays lack a wanted column, it joins that error."""
    listed = ", ".join(objects[:_MOST_NAMES_IN_NOTE])
    note = f"{file.name} holds MATLAB objects, which cannot be read: {listed}."
    try:
        find_columns(columns, names, str(file))
    except InputError as error:
        advice = "If they hold signals, save those as arrays of numbers"
        raise InputError(error.key, f"{error.detail}. {note} {advice}") from None
    return note


def unpacked_size(zip_file: Path) -> int:
    """The bytes that a zip archive holds, which may be far more than its own size."""
    with zipfile.ZipFile(zip_file) as archive:
        return sum(entry.file_size for entry in archive.infolist())


def _signals(contents: _Contents, columns: Columns) -> dict[str, _Signal]:
    """The variables that are vectors or matrices, by full name.

    In the table, run.motor.speed is called speed, unless another variable is too, or the user has
    asked for it by its full name.
    """
    arrays = {}
    for full_name, value in contents.variables.items():
        if not isinstance(value, np.ndarray) or value.dtype == object:
            continue
        array = value.squeeze()
        if array.ndim in (1, 2):
            # pandas needs this machine's byte order.
            arrays[full_name] = array.astype(array.dtype.newbyteorder("="), copy=False)

    chosen = [columns.time, columns.episode, *columns.signals]
    chosen_names = [column.casefold() for column in chosen if isinstance(column, str)]
    uses_of_short_name = Counter(_short_name(full_name) for full_name in arrays)
    signals = {}
    for full_name, array in arrays.items():
        short_name = _short_name(full_name)
        is_shared = uses_of_short_name[short_name] > 1
        # The chosen name may be longer, as run.x2 is for a column of the matrix run.x.
        is_chosen_in_full = any(name.startswith(full_name.casefold()) for name in chosen_names)
        name = full_name if is_shared or is_chosen_in_full else short_name
        signals[full_name] = _Signal(name, array, contents.units.get(full_name, ""))
    return signals


def _short_name(full_name: str) -> str:
    return full_name.split(".")[-1]


# The three formats


def _load(file: Path, check_size: SizeCheck) -> _Contents:
    with file.open("rb") as raw:
        start = raw.read(_MATLAB_HEADER_BYTES)
        after_matlab_header = raw.read(len(_HDF5_SIGNATURE))
    if start.startswith(_HDF5_SIGNATURE) or after_matlab_header == _HDF5_SIGNATURE:
        return _load_hdf5(file, check_size)
    if file.suffix.lower() == ".mat":
        return _load_mat(file, check_size)
    return _load_npz(file, check_size)


def _load_npz(file: Path, check_size: SizeCheck) -> _Contents:
    check_size(unpacked_size(file))
    with np.load(file, allow_pickle=False) as arrays:
        return _Contents(_flatten(dict(arrays)), units={})


def _load_mat(file: Path, check_size: SizeCheck) -> _Contents:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatlabOpaque

    variables = {}
    objects = []
    n_entries = 0
    for part in _variables_of_mat(file):
        # SciPy cannot list an object, which has no shape.
        with contextlib.suppress(TypeError):
            n_entries += sum(math.prod(shape) for _, shape, _ in whosmat(part))
        check_size(n_entries * np.dtype(np.float64).itemsize)

        for name, value in loadmat(part, simplify_cells=True).items():
            if isinstance(value, MatlabOpaque):
                # SciPy keeps an object's name in its first field.
                objects.append(_attribute_text(value["s0"]))
            # SciPy adds entries of its own, such as __header__.
            elif not name.startswith("__"):
                variables[name] = value
    return _Contents(_flatten(variables), units={}, objects=objects)


def _variables_of_mat(file: Path) -> list[BinaryIO]:
    """Each variable of a .mat file as a file of its own. Version 4 has no objects, and is whole."""
    from scipy.io.matlab import matfile_version, varmats_from_mat

    whole = io.BytesIO(file.read_bytes())
    major_version, _ = matfile_version(whole)
    if major_version == 0:
        return [whole]
    return [part for _, part in varmats_from_mat(whole)]


def _load_hdf5(file: Path, check_size: SizeCheck) -> _Contents:
    h5py = require("h5py", "logs")
    datasets = {}

    def collect(path: str, item: object) -> None:
        # MATLAB keeps its own bookkeeping in groups such as #refs#.
        if isinstance(item, h5py.Dataset) and not path.startswith("#"):
            datasets[path] = item

    contents = _Contents(variables={}, units={})
    with h5py.File(file, "r") as stored:
        stored.visititems(collect)
        check_size(sum(dataset.nbytes for dataset in datasets.values()))
        for path, dataset in datasets.items():
            full_name = path.replace("/", ".")
            # MATLAB stores text as a vector of integers, which is no signal.
            is_text = dataset.attrs.get("MATLAB_class") == b"char"
            value = None if is_text else dataset[()]
            contents.variables.update(_flatten(value, full_name))
            for key in dataset.attrs:
                if key.lower() in ("unit", "units"):
                    contents.units[full_name] = _attribute_text(dataset.attrs[key])
    return contents


def _attribute_text(attribute: np.ndarray | bytes | str) -> str:
    """An attribute as text. It may be stored as text or bytes, alone or in an array."""
    first = np.ravel(attribute)[0]
    return first.decode(errors="replace") if isinstance(first, bytes) else str(first)


def _flatten(value: object, full_name: str = "") -> dict[str, object]:
    """The variables in a nest of structs, record arrays and lists, by full name."""
    if isinstance(value, dict):
        fields = value
    elif isinstance(value, np.ndarray) and value.dtype.names:
        fields = {name: value[name] for name in value.dtype.names}
    elif isinstance(value, list):
        fields = {str(number): item for number, item in enumerate(value, start=1)}
    else:
        return {full_name: value}

    prefix = f"{full_name}." if full_name else ""
    variables = {}
    for name, field in fields.items():
        variables.update(_flatten(field, prefix + name))
    return variables
