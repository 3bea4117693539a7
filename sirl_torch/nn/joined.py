"""Deep networks that hand over to the local solution near the set point.

Regression leaves a network's gain a tenth off. A badly conditioned plant, such as an acrobot, is
unstable with a fiftieth.
"""

from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch.nn.deep import MLPActor, MLPCritic, input_scale
from sirl_torch.nn.generic_bases import MLPFeatures

_RADIUS = 0.15  # of the region, or radians: no plant is taken to be linear further out
_PAST_THE_LIMITS = 3  # times the value at which an input first saturates; a little does no harm


class HandOver(nn.Module):
    """The local solution's share, exp(-(z'Gz)^2) in the scaled states z. It is 0 until `set`."""

    form: Tensor
    is_set: Tensor
    local: Tensor  # the local solution's matrix, in z

    def __init__(self, basis: MLPFeatures, columns: int | None = None) -> None:
        super().__init__()
        size, like = basis.coordinates.n_features, basis.coordinates.scale
        self.register_buffer("form", like.new_zeros(size, size))
        self.register_buffer("is_set", like.new_zeros(()))
        self.register_buffer("local", like.new_zeros(size, columns or size))

    def set(self, P: Tensor, level: float, local: Tensor) -> None:
        """P and `local` are in z. No input saturates where z'Pz is under `level`."""
        n = len(P)
        self.form.copy_(torch.eye(len(self.form)) / _RADIUS**2)
        self.form[:n, :n] += P / (_PAST_THE_LIMITS * level)
        self.local[:n, : local.shape[1]] = local
        self.is_set.fill_(1)

    def forward(self, z: Tensor) -> Tensor:
        return self.is_set * (-(z @ self.form * z).sum(-1).square()).exp()


class JoinedCritic(MLPCritic):
    """An `MLPCritic` that is x'Px near the set point."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.near = HandOver(self.basis)

    def join(self, P: Tensor, level: float) -> None:
        size = input_scale(self.basis)
        self.near.set(P * size.outer(size), level, P * size.outer(size))

    def forward(self, x: Tensor) -> Tensor:
        z, far = self.basis.coordinates(x), super().forward(x)
        return far + self.near(z) * ((z @ self.near.local * z).sum(-1) - far)


class JoinedActor(MLPActor):
    """An `MLPActor` that is -Kx near the set point."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.near = HandOver(self.basis, len(self.scale))

    def join(self, P: Tensor, level: float, K: Tensor) -> None:
        size = input_scale(self.basis)
        self.near.set(P * size.outer(size), level, -K.T * size[:, None])

    def forward(self, x: Tensor) -> Tensor:
        z, far = self.basis.coordinates(x), super().forward(x)
        return far + self.near(z).unsqueeze(-1) * (z @ self.near.local - far)
