"""Functions that ONNX Runtime has in single precision only, from ones that it has in double."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


def _atan(x: Tensor) -> Tensor:
    """A Newton step on the single-precision value, which triples its digits."""
    angle = torch.atan(x.float()).to(x.dtype)
    return angle + (x * angle.cos() - angle.sin()) / (angle.cos() + x * angle.sin())


def _asin(x: Tensor) -> Tensor:
    return 2 * _atan(x / (1 + (1 - x * x).sqrt()))


_PORTABLE: dict[str, Callable[..., Tensor]] = {
    "tan": lambda x: x.sin() / x.cos(),
    "atan": _atan,
    "asin": _asin,
    "acos": lambda x: x.new_tensor(math.pi / 2) - _asin(x),
    "sinh": lambda x: (x.exp() - (-x).exp()) / 2,
    "cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "asinh": lambda x: x.sign() * (x.abs() + (x * x + 1).sqrt()).log(),
}


_ARITHMETIC = {
    side + name for side in ("", "r") for name in ("add", "sub", "mul", "div", "truediv")
}


def _atan2(sine: Tensor, cosine: Tensor) -> Tensor:
    """By the half angle, taken from whichever end of the circle is nearer."""
    half = 2 * _atan(sine / ((sine * sine + cosine * cosine).sqrt() + cosine.abs()))
    turn = half.new_tensor(math.pi)
    return torch.where(cosine >= 0, half, torch.where(sine >= 0, turn, -turn) - half)


class Portable(TorchFunctionMode):
    """Inside it, those functions are the ones above."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").replace("arc", "a")
        like = next((part for part in args if isinstance(part, Tensor)), None)
        if name.strip("_") in _ARITHMETIC and like is not None and like.is_floating_point():
            # The exporter would round a Python number to single precision.
            args = [like.new_tensor(part) if type(part) is float else part for part in args]
        own = _atan2 if name == "atan2" else _PORTABLE.get(name)
        return own(*args) if own and not kwargs else func(*args, **(kwargs or {}))
