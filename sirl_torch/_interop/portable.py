"""Functions that ONNX Runtime has in single precision only, from ones that it has in double."""

from collections.abc import Callable

import torch
from torch import Tensor


def _atan(x: Tensor) -> Tensor:
    """A Newton step on the single-precision value, which triples its digits."""
    angle = torch.atan(x.float()).to(x.dtype)
    return angle + (x * angle.cos() - angle.sin()) / (angle.cos() + x * angle.sin())


def _asin(x: Tensor) -> Tensor:
    return 2 * _atan(x / (1 + (1 - x * x).sqrt()))


PORTABLE: dict[str, Callable[[Tensor], Tensor]] = {
    "tan": lambda x: x.sin() / x.cos(),
    "atan": _atan,
    "asin": _asin,
    "acos": lambda x: 2 * _atan(((1 - x) / (1 + x)).sqrt()),
    "sinh": lambda x: (x.exp() - (-x).exp()) / 2,
    "cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "asinh": lambda x: x.sign() * (x.abs() + (x * x + 1).sqrt()).log(),
}
