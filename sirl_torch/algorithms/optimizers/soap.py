"""SOAP (Vyas et al., 2024): Adam, in the eigenvectors of each weight matrix's gradient covariance.

On networks of a few layers, a step costs little more than Adam's and gains far more.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny

_MOMENTUM, _AVERAGING = 0.9, 0.99  # Adam's two rates of forgetting
_REFRESH = 24  # steps between eigendecompositions, each of which costs as much as a step
_ROUNDING = 1e-5  # of the largest gradient: a direction with less holds only the error of rotating
_WIDEST = 256  # a longer side of a matrix is not rotated, since that work is cubic in it


class _Moments:
    """What is remembered of one parameter's gradients. A vector gets plain Adam."""

    def __init__(self, like: Tensor) -> None:
        self.mean, self.square = torch.zeros_like(like), torch.zeros_like(like)
        self.rotates = like.ndim == 2 and max(like.shape) <= _WIDEST
        self.covariances = [like.new_zeros(k, k) for k in like.shape if self.rotates]
        self.axes: list[Tensor] = []

    def direction(self, gradient: Tensor, *, refresh: bool) -> Tensor:
        self.mean.lerp_(gradient, 1 - _MOMENTUM)
        if not self.rotates:
            return self._scaled(self.mean, gradient)
        for covariance, side in zip(self.covariances, (gradient, gradient.T), strict=True):
            covariance.addmm_(side, side.T, beta=_AVERAGING)
        if refresh:
            self._rotate()
        left, right = self.axes
        return left @ self._scaled(left.T @ self.mean @ right, left.T @ gradient @ right) @ right.T

    def _scaled(self, mean: Tensor, gradient: Tensor) -> Tensor:
        self.square.lerp_(gradient.square(), 1 - _AVERAGING)
        size = self.square.sqrt()
        return mean / (size + _ROUNDING * size.max() + tiny(mean))

    def _rotate(self) -> None:
        axes = [torch.linalg.eigh(c.double()).eigenvectors.to(c) for c in self.covariances]
        if self.axes:  # the variances carry over to the new axes
            left, right = ((old.T @ new).square() for old, new in zip(self.axes, axes, strict=True))
            self.square = left.T @ self.square @ right
        self.axes = axes


class Soap:
    """It changes `parameters` in place."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters, self.steps = list(parameters), 0
        self._moments = [_Moments(parameter) for parameter in parameters]

    def step(self, loss: Tensor, rate: float) -> None:
        """A loss that is not finite is skipped."""
        if not loss.isfinite():
            return
        gradients = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        refresh, self.steps = self.steps % _REFRESH == 0, self.steps + 1
        rate *= (1 - _AVERAGING**self.steps) ** 0.5 / (1 - _MOMENTUM**self.steps)
        with torch.no_grad():
            for parameter, moments, gradient in zip(
                self.parameters, self._moments, gradients, strict=True
            ):
                parameter.sub_(moments.direction(gradient, refresh=refresh), alpha=rate)
