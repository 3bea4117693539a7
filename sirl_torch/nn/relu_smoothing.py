"""ReLU smoothing: max(z, 0) with its corner at z = 0 replaced by a curve of some width.

A Gauss-Newton step cannot see a corner that it is about to cross, and a unit that has gone flat on
all data never comes back. So a fit starts with wide smoothing, and narrows it to none.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from sirl_torch._base.layers import PlainReLUs

# A fit takes these widths in turn. They suit the usual first weights, with which a unit's
# input is of size 1.
SMOOTHING_WIDTHS = (0.5, 0.2, 0.07, 0.02, 0.0)

# This is the slope that torch gives `leaky_relu` when none is passed.
_DEFAULT_NEGATIVE_SLOPE = 0.01


class SmoothedReLU(TorchFunctionMode):
    """A context in which `relu` and `leaky_relu` take max(z, 0) as (z + sqrt(z^2 + width^2)) / 2.

    It intercepts torch's functions, so a user's network is smoothed without being changed.
    """

    def __init__(self, width: float) -> None:
        super().__init__()
        self.width = width
        self.has_met_a_relu = False

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        if name == "relu" and args:
            return self._smoothed(args[0], negative_slope=0.0)
        if name == "leaky_relu" and args:
            z, *further_args = args
            if further_args:
                return self._smoothed(z, negative_slope=further_args[0])
            return self._smoothed(z, kwargs.get("negative_slope", _DEFAULT_NEGATIVE_SLOPE))
        return func(*args, **kwargs)

    def _smoothed(self, z: Tensor, negative_slope: float) -> Tensor:
        self.has_met_a_relu = True
        smooth_abs = (z * z + self.width**2).sqrt()
        return negative_slope * z + (1 - negative_slope) * (z + smooth_abs) / 2


def uses_relu(networks: Iterable[nn.Module], x: Tensor) -> bool:
    """Whether any of the networks calls a ReLU when it is run on the states x."""
    with SmoothedReLU(1.0) as mode, PlainReLUs():
        for network in networks:
            network(x)
    return mode.has_met_a_relu
