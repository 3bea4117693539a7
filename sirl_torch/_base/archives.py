"""Versioned files of tensors and plain values."""

from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
import torch

from sirl_torch._base.errors import InputError
from sirl_torch._base.writing import PathLike, atomic

FORMAT_VERSION = 3


def _plain(value: Any) -> Any:
    """NumPy values as Python's own, since weights-only loading refuses them."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def write_archive(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    """Store tensors and plain values under a format version."""
    with atomic(path) as scratch, scratch.open("wb") as file:
        torch.save({"format_version": FORMAT_VERSION, "kind": kind, **_plain(content)}, file)


def read_archive(path: PathLike, kind: str) -> dict[str, Any]:
    """Read what `write_archive` stored, running no code from the file."""
    if not Path(path).is_file():
        raise InputError(str(path), f"no such file; give the path of a saved {kind}")
    try:
        with ZipFile(path) as archive:  # torch.load does not verify the checksums
            if archive.testzip() is not None:
                raise ValueError("checksum mismatch")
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
