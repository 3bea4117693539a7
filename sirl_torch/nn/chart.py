"""A state that is read from an observation, and networks that take the observation as it comes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.modules import AcceptsArrays
from sirl_torch._base.storable import Storable
from sirl_torch.core.bases import Polynomial


class Chart(Storable):
    """The state is the entries `plain`, and then an angle for each of `pairs`.

    A pair of entries lies on the unit circle, and its angle is counted from `centres`, the pair's
    set point. Observations are deviations from the set point. The way back is `implied`, a
    polynomial of `degree` in `coordinates`.
    """

    centres: Tensor
    implied: Tensor

    def __init__(
        self, size: int, plain: Sequence[int], pairs: Sequence[Sequence[int]], degree: int = 1
    ) -> None:
        super().__init__()
        self.plain, self.pairs = list(plain), [list(pair) for pair in pairs]
        self.terms = Polynomial(len(plain) + 2 * len(pairs), degree)
        self.register_buffer("centres", torch.zeros(len(pairs), 2, dtype=torch.float64))
        self.register_buffer("implied", self.centres.new_zeros(self.terms.n_features, size))
        self.arguments = {"size": size, "plain": self.plain, "pairs": self.pairs, "degree": degree}

    @property
    def angles(self) -> list[int]:
        return [len(self.plain) + i for i in range(len(self.pairs))]

    @property
    def is_identity(self) -> bool:
        return len(self.plain) == self.implied.shape[1]

    def forward(self, y: Tensor) -> Tensor:
        columns = [y[..., i] for i in self.plain]
        for (i, j), (a, b) in zip(self.pairs, self.centres, strict=True):
            sine, cosine = a * y[..., j] - b * y[..., i], 1 + a * y[..., i] + b * y[..., j]
            columns.append(torch.atan2(sine, cosine))
        return torch.stack(columns, -1)

    def coordinates(self, x: Tensor) -> Tensor:
        plain, angles = x.tensor_split([len(self.plain)], -1)
        return torch.cat([plain, angles.sin(), angles.cos() - 1], -1)

    def observation(self, x: Tensor) -> Tensor:
        return self.terms(self.coordinates(x)) @ self.implied

    def names(self, observed: Sequence[str]) -> list[str]:
        angles = [f"angle of {observed[i]}, {observed[j]}" for i, j in self.pairs]
        return [observed[i] for i in self.plain] + angles


class Charted(Storable, AcceptsArrays):
    def __init__(self, network: nn.Module, chart: Any) -> None:
        super().__init__()
        self.network, self.chart = network, chart
        self.arguments = {"network": network, "chart": chart}

    def forward(self, y: Tensor) -> Tensor:
        return self.network(self.chart(y))
