"""Versioned files of tensors and plain values, which are read without running code from them.

An archive is a dict that `torch.save` wrote. Beside its content it holds the version of the format,
and its `kind`, which says what sort of thing is stored.
"""

from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
import torch

from sirl_torch._base.errors import InputError
from sirl_torch._base.writing import PathLike, atomic

FORMAT_VERSION = 4


def write_archive(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    """Store tensors and plain values under the present format version."""
    archive = {"format_version": FORMAT_VERSION, "kind": kind, **_without_numpy(content)}
    with atomic(path) as scratch, scratch.open("wb") as file:
        torch.save(archive, file)


def read_archive(path: PathLike, kind: str) -> dict[str, Any]:
    """Read what `write_archive` stored, if it is whole, of this `kind` and not too new."""
    if not Path(path).is_file():
        raise InputError(str(path), f"no such file; give the path of a saved {kind}")
    try:
        _verify_checksums(path)
        content = torch.load(path, map_location="cpu", weights_only=True)
        version = int(content["format_version"])
    except Exception as error:
        raise InputError(
            str(path), f"damaged, or not a sirl-torch {kind}; restore it from a copy or run again"
        ) from error
    if version > FORMAT_VERSION:
        raise InputError(
            str(path),
            f"has format version {version}, newer than the {FORMAT_VERSION} that this release "
            "reads; upgrade sirl-torch",
        )
    if content.get("kind") != kind:
        raise InputError(str(path), f"holds a {content.get('kind')}, not a {kind}")
    return content


def _verify_checksums(path: PathLike) -> None:
    """Raise an error for a damaged file. `torch.load` reads a zip file without checking it."""
    with ZipFile(path) as archive:
        first_damaged_entry = archive.testzip()
    if first_damaged_entry is not None:
        raise ValueError("checksum mismatch")


def _without_numpy(value: Any) -> Any:
    """The value with Python's numbers and lists for NumPy's, which weights-only loading refuses."""
    if isinstance(value, dict):
        return {key: _without_numpy(item) for key, item in value.items()}
    if type(value) is list:
        return [_without_numpy(item) for item in value]
    if type(value) is tuple:
        return tuple(_without_numpy(item) for item in value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value
