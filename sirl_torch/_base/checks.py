"""Checks that turn what users pass into numbers and tensors, and the stated size limits.

Each check takes the `key` of the argument or config entry first, and names it in its `InputError`.
"""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.errors import InputError

# The most features of one basis, and the most weights of one network.
MAX_TERMS = 20_000
MAX_PARAMETERS = 50_000_000
# The most integration steps of one run, and of one window.
MAX_STEPS = 1_000_000_000
MAX_STEPS_PER_WINDOW = 10_000
# The most entries of one array. They take 4 GB in float64.
MAX_ELEMENTS = 500_000_000


def positive(key: str, value: Any, *, or_zero: bool = False) -> float:
    """A finite number above zero, or with `or_zero` one that is not below it."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_number and math.isfinite(value):
        is_in_range = value >= 0 if or_zero else value > 0
        if is_in_range:
            return float(value)
    wanted = "zero or positive" if or_zero else "positive"
    raise InputError(key, f"got {value!r}; give a finite number that is {wanted}")


def positive_or_none(key: str, value: float | None) -> float | None:
    """A positive number, for a setting that may also be left out."""
    return None if value is None else positive(key, value)


def count(key: str, value: object, *, least: int = 1, most: int = 2**62) -> int:
    """A whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(key, f"got {value!r}; give a whole number of at least {least}")
    if int(value) > most:
        raise InputError(key, f"{value:,} is past the limit of {most:,}; choose fewer")
    return int(value)


def flag(key: str, value: object) -> bool:
    """True or False. Nothing else stands for them."""
    if not isinstance(value, bool):
        raise InputError(key, f"got {value!r}; give true or false")
    return value


def check_array_size(key: str, elements: float, fix: str) -> None:
    """Refuse an array of too many `elements` before it is allocated, and advise `fix`."""
    if elements > MAX_ELEMENTS:
        raise InputError(
            key,
            f"this needs an array of {elements:.3g} numbers, past the limit of "
            f"{MAX_ELEMENTS:.0e}; {fix}",
        )


def as_tensor(key: str, value: Any, *, finite: bool = True) -> Tensor:
    """A number, list, array or tensor as a tensor of real numbers.

    A floating-point tensor passes unchanged, and anything else becomes float64. NaN is always
    refused, and so is infinity unless `finite` is False.
    """
    tensor = _floating_point_tensor(key, value)
    if tensor.is_meta:
        # A tensor on the meta device has a shape, but no values to check.
        return tensor
    is_refused = ~tensor.isfinite() if finite else tensor.isnan()
    if is_refused.any():
        raise InputError(key, "is missing, or holds NaN or infinity; give finite numbers")
    return tensor


def _floating_point_tensor(key: str, value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value if value.is_floating_point() else value.double()
    try:
        if np.iscomplexobj(value):
            # NumPy would drop the imaginary parts, with only a warning.
            raise TypeError
        return torch.from_numpy(np.array(value, dtype=np.float64))
    except (TypeError, ValueError):
        raise InputError(
            key, f"got {str(value)[:80]}; give real numbers, in rows of equal length"
        ) from None


def shaped(key: str, tensor: Tensor, *shape: int | None) -> Tensor:
    """The tensor, if it has this shape. None stands for any positive size."""
    if not _has_shape(tensor, shape):
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise InputError(key, f"expected shape ({wanted}), got {tuple(tensor.shape)}")
    return tensor


def _has_shape(tensor: Tensor, shape: tuple[int | None, ...]) -> bool:
    if tensor.ndim != len(shape) or 0 in tensor.shape:
        return False
    return all(wanted in (None, size) for wanted, size in zip(shape, tensor.shape, strict=True))


def matrix(key: str, value: Any, rows: int | None = None, columns: int | None = None) -> Tensor:
    """A finite matrix, with so many `rows` and `columns` where they are given."""
    return shaped(key, as_tensor(key, value), rows, columns)


def vector(key: str, value: Any, size: int, *, finite: bool = True) -> Tensor:
    """A vector of `size` numbers. A single number stands for all of them."""
    tensor = as_tensor(key, value, finite=finite)
    if tensor.ndim == 0:
        return tensor.expand(size).clone()
    return shaped(key, tensor, size)


def share(key: str, value: Any, *, or_zero: bool = False) -> float:
    """A number above 0, or from 0 on, and at most 1."""
    number = positive(key, value, or_zero=or_zero)
    if number > 1:
        raise InputError(key, f"got {value!r}; give a share of at most 1")
    return number
