"""Functions that ONNX Runtime has in single precision only, from ones that it has in double."""

import math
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


def atan2(sine: Tensor, cosine: Tensor) -> Tensor:
    """By the half angle, taken from whichever end of the circle is nearer."""
    half = 2 * PORTABLE["atan"](sine / ((sine * sine + cosine * cosine).sqrt() + cosine.abs()))
    turn = half.new_tensor(math.pi)
    return torch.where(cosine >= 0, half, torch.where(sine >= 0, turn, -turn) - half)
