"""What a `TuningFlow` may read beside t, W, E and delta. The paper's law needs none of it.

A flow asks for a reading by a keyword-only argument of its `forward`:

    x          the state, (..., n), as a deviation from the set point
    u          the applied input, (..., m), as a deviation from the trim
    networks   critic and actor at the present weights, a `PresentNetworks`
    stored     the windows of its history stack at the present weights, a `StoredWindows`
"""

import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.func import grad, jacrev

from sirl_torch._base.errors import InputError
from sirl_torch.core.weights import ActorCritic
from sirl_torch.core.windows import Windows

READINGS = ("x", "u", "networks", "stored")

# This is a function of one run's weights, (N,), and of states, (..., n).
_OfWeights = Callable[[Tensor, Tensor], Tensor]


class StoredWindows(NamedTuple):
    """The S windows of a history stack, at the present weights. Rows that are still empty are zero.

    A nonzero-sum game has a row of E and delta for each window and player.

    Attributes:
        error: (..., S, 1): the paper's E.
        regressor: (..., S, N): the paper's delta.
        windows: The samples, (runs, S, samples, ...).

    Examples:
        >>> def gradient(stored: sirl.StoredWindows):
        ...     return (stored.regressor * stored.error).sum(-2)
    """

    error: Tensor
    regressor: Tensor
    windows: Windows


class PresentNetworks:
    """Critic and actor at the weights that a flow's `forward` is called with.

    Each method takes deviations x, (..., n). They begin with the leading axes of the weights, as
    the reading `x` does, and may have further axes after those.

    Args:
        networks: They give the task.
        weights: (N,), or (runs, plants, N) where the plants of a run share theirs.

    Attributes:
        sizes: The number of weights of the critic, and of the actor.

    Examples:
        >>> def input_near(networks: sirl.PresentNetworks, x):
        ...     return networks.policy(0.5 * x)
    """

    def __init__(self, networks: ActorCritic, weights: Tensor) -> None:
        self._networks = networks
        self._weights = weights
        self.sizes = networks.sizes

    def value(self, x: Tensor) -> Tensor:
        """V, (...)."""
        return self._for_each_run(self._networks.value, x)

    def policy(self, x: Tensor) -> Tensor:
        """mu within its limits, (..., m)."""
        return self._for_each_run(self._policy, x)

    def dvalue_dx(self, x: Tensor) -> Tensor:
        """The gradient of V in the state, (..., n)."""

        def total_value(weights: Tensor, x: Tensor) -> Tensor:
            return self._networks.value(weights, x).sum()

        return self._for_each_run(grad(total_value, argnums=1), x)

    def dvalue_dw(self, x: Tensor) -> Tensor:
        """The gradient of V in all the weights, (..., N)."""
        return self._for_each_run(jacrev(self._networks.value), x)

    def dpolicy_dw(self, x: Tensor) -> Tensor:
        """The Jacobian of mu in all the weights, (..., m, N)."""
        return self._for_each_run(jacrev(self._policy), x)

    def _policy(self, weights: Tensor, x: Tensor) -> Tensor:
        return self._networks.task.constrain(self._networks.policy(weights, x), x)

    def _for_each_run(self, function: _OfWeights, x: Tensor) -> Tensor:
        weights = self._weights
        if weights.ndim == 1:
            return function(weights, x)
        if x.ndim < weights.ndim or x.shape[:2] != weights.shape[:2]:
            raise InputError(
                "law",
                f"gave the networks states of shape {tuple(x.shape)}; expand them so that they "
                f"begin with the leading axes of the weights, {tuple(weights.shape[:2])}",
            )
        runs = zip(weights[:, 0], x, strict=True)
        return torch.stack([function(its_weights, states) for its_weights, states in runs])


@functools.cache
def readings_of(forward: Callable[..., object]) -> tuple[str, ...]:
    """The readings that a `forward` asks for: its keyword-only arguments that have no default."""
    arguments = inspect.signature(forward).parameters.values()
    required = [each for each in arguments if each.default is inspect.Parameter.empty]
    names = tuple(each.name for each in required if each.kind is each.KEYWORD_ONLY)
    for name in names:
        if name not in READINGS:
            raise InputError(
                "law", f"forward asks for {name!r}; after the *, it may ask for {READINGS}"
            )
    return names
