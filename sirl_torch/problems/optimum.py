"""Known optima. They serve to report errors, and no learner or verdict reads them."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Optimum:
    """The optimal value, (..., n) to (...), and policy, (..., n) to (..., m).

    With several players the value is their sum; disturbances follow the inputs.

    Args:
        value: In deviations from the set point.
        policy: Likewise.

    Examples:
        >>> optimum = sirl.Optimum(lambda x: x.square().sum(-1), lambda x: -x)
    """

    value: Callable[[Tensor], Tensor]
    policy: Callable[[Tensor], Tensor]


def quadratic_optimum(P: Tensor, K: Tensor) -> Optimum:
    return Optimum(lambda x: (x @ P.to(x) * x).sum(-1), lambda x: -x @ K.T.to(x))
