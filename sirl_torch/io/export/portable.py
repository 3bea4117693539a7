"""Keeping double precision in an export to ONNX.

ONNX Runtime has some functions, such as tan and atan, in single precision only. While a controller
is exported, `Portable` writes them in terms of those that it has in double.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


def _cos(x: Tensor) -> Tensor:
    """The cosine by way of the sine. ONNX Runtime 1.26 and before have no cosine in double."""
    sine_of_half = (x / 2).sin()
    return 1 - 2 * sine_of_half * sine_of_half


def _atan(x: Tensor) -> Tensor:
    """The single-precision angle a, after a step that triples its digits.

    The step is tan(atan(x) - a) = (x cos a - sin a) / (cos a + x sin a).
    """
    angle = torch.atan(x.float()).to(x.dtype)
    correction = (x * _cos(angle) - angle.sin()) / (_cos(angle) + x * angle.sin())
    return angle + correction


def _asin(x: Tensor) -> Tensor:
    """Twice the half angle, whose tangent is x / (1 + sqrt(1 - x^2))."""
    return 2 * _atan(x / (1 + (1 - x * x).sqrt()))


def _atan2(y: Tensor, x: Tensor) -> Tensor:
    """The angle of the point (x, y), by way of its angle from the nearer half of the x axis."""
    radius = (y * y + x * x).sqrt()
    from_axis = 2 * _atan(y / (radius + x.abs()))
    pi = from_axis.new_tensor(math.pi)
    is_right_half = x >= 0
    in_left_half = torch.where(y >= 0, pi, -pi) - from_axis
    return torch.where(is_right_half, from_axis, in_left_half)


_REPLACEMENTS: dict[str, Callable[..., Tensor]] = {
    "cos": _cos,
    "tan": lambda x: x.sin() / _cos(x),
    "atan": _atan,
    "atan2": _atan2,
    "asin": _asin,
    "acos": lambda x: x.new_tensor(math.pi / 2) - _asin(x),
    "sinh": lambda x: (x.exp() - (-x).exp()) / 2,
    "cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "asinh": lambda x: x.sign() * (x.abs() + (x * x + 1).sqrt()).log(),
}

# These are the names of + - * / without their underscores, with the tensor on either side.
_ARITHMETIC = {"add", "sub", "mul", "div", "truediv", "radd", "rsub", "rmul", "rdiv", "rtruediv"}


class Portable(TorchFunctionMode):
    """A context in which torch uses only what keeps its precision in ONNX Runtime."""

    def __torch_function__(
        self,
        func: Callable,
        types: Iterable[type],
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        """Run `func`, or its replacement. Torch calls this for each of its functions."""
        # Torch has arctan for atan, and so on.
        name = getattr(func, "__name__", "").replace("arc", "a")
        if name in _REPLACEMENTS and not kwargs:
            return _REPLACEMENTS[name](*args)
        if name.strip("_") in _ARITHMETIC:
            args = _floats_as_tensors(args)
        return func(*args, **(kwargs or {}))


def _floats_as_tensors(args: Sequence[object]) -> Sequence[object]:
    """Operands with each Python float in the tensor's dtype. The exporter would round it."""
    tensor = next((operand for operand in args if isinstance(operand, Tensor)), None)
    if tensor is None or not tensor.is_floating_point():
        return args
    return [tensor.new_tensor(operand) if type(operand) is float else operand for operand in args]
