"""SOAP (Vyas et al., 2024): Adam, in the eigenvectors of each weight matrix's gradient covariance.

For a matrix with gradient G and momentum M, let L and R hold the eigenvectors of the running sums
of GG' and G'G. A step is along

    L (L'MR / sqrt(S)) R',   where S is the running mean of (L'GR)^2, entry by entry.

On networks of a few layers, a step costs little more than Adam's and gains far more.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny

# These are Adam's beta_1 and beta_2: how much of each running mean a step keeps.
_MOMENTUM_DECAY = 0.9
_VARIANCE_DECAY = 0.99
# The eigenvectors are renewed once in this many steps, since that costs as much as a step.
_STEPS_BETWEEN_REFRESHES = 24
# A direction with less than this share of the largest gradient holds only the rounding error of
# the rotation, which must not be scaled up.
_ROUNDING_FLOOR = 1e-5
# A matrix with a longer side than this is not rotated, since that work is cubic in the side.
_LONGEST_ROTATED_SIDE = 256


class Soap:
    """The SOAP optimiser. Each `step` changes `parameters` in place."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = list(parameters)
        self.steps = 0
        self._moments = [_moments_for(parameter) for parameter in parameters]

    def step(self, loss: Tensor, rate: float) -> None:
        """Step down `loss` at the learning `rate`. A loss that is not finite is skipped."""
        if not loss.isfinite():
            return
        gradients = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        self.steps += 1
        # The running means start at zero, and Adam's correction makes up for that.
        variance_share = 1 - _VARIANCE_DECAY**self.steps
        momentum_share = 1 - _MOMENTUM_DECAY**self.steps
        step_size = rate * (variance_share**0.5 / momentum_share)
        with torch.no_grad():
            for parameter, moments, gradient in zip(
                self.parameters, self._moments, gradients, strict=True
            ):
                parameter.sub_(moments.direction(gradient), alpha=step_size)


class _AdamMoments:
    """The running means of one parameter's gradient and of its square, as plain Adam keeps them."""

    def __init__(self, parameter: Tensor) -> None:
        self.momentum = torch.zeros_like(parameter)
        self.variance = torch.zeros_like(parameter)

    def direction(self, gradient: Tensor) -> Tensor:
        """Take in a new gradient, and return the direction to subtract from the parameter."""
        self.momentum.lerp_(gradient, 1 - _MOMENTUM_DECAY)
        return self._normalised(self.momentum, gradient)

    def _normalised(self, momentum: Tensor, gradient: Tensor) -> Tensor:
        """Update the variance with `gradient`, and divide `momentum` by its root."""
        self.variance.lerp_(gradient.square(), 1 - _VARIANCE_DECAY)
        deviation = self.variance.sqrt()
        return momentum / (deviation + _ROUNDING_FLOOR * deviation.max() + tiny(momentum))


class _Axes(NamedTuple):
    """The eigenvectors L of GG' and R of G'G, as columns."""

    left: Tensor
    right: Tensor


class _RotatedMoments(_AdamMoments):
    """Adam's moments for a matrix, with the variance kept along the axes L and R."""

    def __init__(self, parameter: Tensor) -> None:
        super().__init__(parameter)
        n_rows, n_columns = parameter.shape
        self.left_covariance = parameter.new_zeros(n_rows, n_rows)
        self.right_covariance = parameter.new_zeros(n_columns, n_columns)
        self.axes: _Axes | None = None
        self.steps = 0

    def direction(self, gradient: Tensor) -> Tensor:
        self.momentum.lerp_(gradient, 1 - _MOMENTUM_DECAY)
        self.left_covariance.addmm_(gradient, gradient.T, beta=_VARIANCE_DECAY)
        self.right_covariance.addmm_(gradient.T, gradient, beta=_VARIANCE_DECAY)
        if self.axes is None or self.steps % _STEPS_BETWEEN_REFRESHES == 0:
            self.axes = self._turn_to_new_axes()
        self.steps += 1

        left, right = self.axes
        rotated_momentum = left.T @ self.momentum @ right
        rotated_gradient = left.T @ gradient @ right
        return left @ self._normalised(rotated_momentum, rotated_gradient) @ right.T

    def _turn_to_new_axes(self) -> _Axes:
        """Return the covariances' present eigenvectors, and carry the variance over to them."""
        axes = _Axes(_eigenvectors(self.left_covariance), _eigenvectors(self.right_covariance))
        if self.axes is not None:
            left_overlap = (self.axes.left.T @ axes.left).square()
            right_overlap = (self.axes.right.T @ axes.right).square()
            self.variance = left_overlap.T @ self.variance @ right_overlap
        return axes


def _moments_for(parameter: Tensor) -> _AdamMoments:
    if parameter.ndim == 2 and max(parameter.shape) <= _LONGEST_ROTATED_SIDE:
        return _RotatedMoments(parameter)
    return _AdamMoments(parameter)


def _eigenvectors(covariance: Tensor) -> Tensor:
    return torch.linalg.eigh(covariance.double()).eigenvectors.to(covariance)
