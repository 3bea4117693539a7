"""Deep networks that hand over to the local solution near the set point.

Regression leaves a network's gain about 10 % off, and a badly conditioned plant, such as an
acrobot, is unstable with 2 %. So these networks blend their own output with x'Px or -Kx:

    output = deep + share * (local - deep)

The share is 1 at the set point, and falls to 0 away from it. All of this is in the scaled states z
of `Periodic`, so that it repeats with each angle.
"""

from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch.nn.deep import MLPActor, MLPCritic, scale_of_states
from sirl_torch.nn.generic_bases import MLPFeatures

# No plant is taken to be linear beyond this share of the region, or this many radians.
_LINEAR_RADIUS = 0.15
# The local solution serves up to this multiple of the value at which an input first saturates. A
# little saturation does no harm.
_SATURATION_ALLOWANCE = 3


class HandOver(nn.Module):
    """The local solution's share, exp(-(z'Gz)^2), from scaled states (..., k) to (...).

    Attributes:
        form: G, (k, k).
        is_set: 0 until `set` is called, and then 1. The share is 0 until then.
        local: The local solution in z: P, (k, k), for a critic, or -K', (k, m), for an actor.
    """

    form: Tensor
    is_set: Tensor
    local: Tensor

    def __init__(self, basis: MLPFeatures, n_columns: int) -> None:
        super().__init__()
        n_scaled_states = basis.coordinates.n_features
        scale = basis.coordinates.scale
        self.register_buffer("form", scale.new_zeros(n_scaled_states, n_scaled_states))
        self.register_buffer("is_set", scale.new_zeros(()))
        self.register_buffer("local", scale.new_zeros(n_scaled_states, n_columns))

    def set(self, P: Tensor, level: float, local: Tensor) -> None:
        """Hand over to `local` where z is small and z'Pz is not far above `level`.

        P and `local` have a row for each of the n states, and are in z. No input saturates where
        z'Pz is under `level`.
        """
        n_states, n_columns = local.shape
        self.form.copy_(torch.eye(len(self.form)) / _LINEAR_RADIUS**2)
        self.form[:n_states, :n_states] += P / (_SATURATION_ALLOWANCE * level)
        self.local[:n_states, :n_columns] = local
        self.is_set.fill_(1)

    def forward(self, z: Tensor) -> Tensor:
        squared_distance = _quadratic_form(self.form, z)
        return self.is_set * (-squared_distance.square()).exp()


class JoinedCritic(MLPCritic):
    """An `MLPCritic`, with the same arguments, that is x'Px near the set point after `join`."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.near = HandOver(self.basis, n_columns=self.basis.coordinates.n_features)

    def join(self, P: Tensor, level: float) -> None:
        """Hand over to x'Px. No input saturates where x'Px is under `level`."""
        state_scale = scale_of_states(self.basis)
        scaled_P = P * state_scale.outer(state_scale)
        self.near.set(scaled_P, level, local=scaled_P)

    def forward(self, x: Tensor) -> Tensor:
        z = self.basis.coordinates(x)
        deep_value = self._value_of_features(self.basis(x, z=z))
        local_share = self.near(z)
        local_value = _quadratic_form(self.near.local, z)
        return deep_value + local_share * (local_value - deep_value)


class JoinedActor(MLPActor):
    """An `MLPActor`, with the same arguments, that is -Kx near the set point after `join`."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.near = HandOver(self.basis, n_columns=len(self.scale))

    def join(self, P: Tensor, level: float, K: Tensor) -> None:
        """Hand over to -Kx, over the same states as the critic with this P and `level`."""
        state_scale = scale_of_states(self.basis)
        scaled_P = P * state_scale.outer(state_scale)
        self.near.set(scaled_P, level, local=-K.T * state_scale[:, None])

    def forward(self, x: Tensor) -> Tensor:
        z = self.basis.coordinates(x)
        deep_input = self._input_of_features(self.basis(x, z=z))
        local_share = self.near(z).unsqueeze(-1)
        local_input = z @ self.near.local
        return deep_input + local_share * (local_input - deep_input)


def _quadratic_form(matrix: Tensor, z: Tensor) -> Tensor:
    """z' matrix z, from (..., k) to (...)."""
    return (z @ matrix * z).sum(-1)
