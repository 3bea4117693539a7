"""Checks that turn what users pass into numbers and tensors, and the stated size limits."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.errors import InputError

MAX_TERMS = 20_000
MAX_PARAMETERS = 50_000_000
MAX_STEPS = 1_000_000_000
MAX_STEPS_PER_WINDOW = 10_000
MAX_ELEMENTS = 500_000_000  # of one array: 4 GB in float64


def positive(key: str, value: Any, *, or_zero: bool = False) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and math.isfinite(value) and (value > 0 or (or_zero and value == 0))):
        wanted = "that is zero or positive" if or_zero else "that is positive"
        raise InputError(key, f"got {value!r}; give a finite number {wanted}")
    return float(value)


def count(key: str, value: Any, *, least: int = 1, most: int = 2**62) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(key, f"got {value!r}; give a whole number of at least {least}")
    if int(value) > most:
        raise InputError(key, f"{value:,} is past the limit of {most:,}; choose fewer")
    return int(value)


def flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(key, f"got {value!r}; give true or false")
    return value


def affordable(key: str, elements: float, fix: str) -> None:
    """Refuse an array before it is allocated."""
    if elements > MAX_ELEMENTS:
        raise InputError(
            key,
            f"this needs an array of {elements:.3g} numbers, past the limit of "
            f"{MAX_ELEMENTS:.0e}; {fix}",
        )


def as_tensor(key: str, value: Any, *, finite: bool = True) -> Tensor:
    """Floating-point tensors pass unchanged; anything else becomes float64."""
    if isinstance(value, Tensor):
        tensor = value if value.is_floating_point() else value.double()
    else:
        try:
            if np.iscomplexobj(value):
                raise TypeError
            tensor = torch.from_numpy(np.array(value, dtype=np.float64))
        except (TypeError, ValueError):
            raise InputError(
                key, f"got {str(value)[:80]}; give real numbers, in rows of equal length"
            ) from None
    if not tensor.is_meta and bool((~tensor.isfinite() if finite else tensor.isnan()).any()):
        raise InputError(key, "is missing, or holds NaN or infinity; give finite numbers")
    return tensor


def shaped(key: str, tensor: Tensor, *shape: int | None) -> Tensor:
    """Check a shape, in which None stands for any positive size."""
    if tensor.ndim != len(shape) or any(
        size == 0 or wanted not in (None, size)
        for wanted, size in zip(shape, tensor.shape, strict=True)
    ):
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise InputError(key, f"expected shape ({wanted}), got {tuple(tensor.shape)}")
    return tensor


def matrix(key: str, value: Any, rows: int | None = None, columns: int | None = None) -> Tensor:
    return shaped(key, as_tensor(key, value), rows, columns)


def vector(key: str, value: Any, size: int, *, finite: bool = True) -> Tensor:
    """A vector of `size` numbers. A single number stands for all of them."""
    tensor = as_tensor(key, value, finite=finite)
    return tensor.expand(size).clone() if tensor.ndim == 0 else shaped(key, tensor, size)


def positive_or_none(key: str, value: float | None) -> float | None:
    return None if value is None else positive(key, value)
