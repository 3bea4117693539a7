"""A state that is read from an observation, and networks that take the observation as it comes.

An environment often gives an angle as its cosine and sine, and may give entries that the others
imply. Learning needs a state without such constraints. As in geometry, the map from the surface of
possible observations to that state is called a chart.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sirl_torch._base.modules import AcceptsArrays
from sirl_torch._base.storable import Storable
from sirl_torch.core.bases import Polynomial


class Chart(Storable):
    """The map from observations y, (..., size), to states x, (..., n), and back.

    Both are deviations from the set point. The state is the `plain` entries, and then an angle for
    each of the `pairs`. The two buffers start at zero, and whoever finds the chart fills them.

    Args:
        size: The number of entries in an observation.
        plain: The indices of the entries that are states as they are.
        pairs: The indices of each two entries that lie on the unit circle.
        degree: The degree of the polynomial that gives the observation back.

    Attributes:
        centres: (pairs, 2), each pair's value at the set point, from which its angle is counted.
        implied: (terms, size), the coefficients of that polynomial in the `coordinates`.
    """

    centres: Tensor
    implied: Tensor

    def __init__(
        self, size: int, plain: Sequence[int], pairs: Sequence[Sequence[int]], degree: int = 1
    ) -> None:
        super().__init__()
        self.plain = list(plain)
        self.pairs = [list(pair) for pair in pairs]
        self.terms = Polynomial(len(plain) + 2 * len(pairs), degree)
        self.register_buffer("centres", torch.zeros(len(pairs), 2, dtype=torch.float64))
        self.register_buffer("implied", self.centres.new_zeros(self.terms.n_features, size))
        self.arguments = {"size": size, "plain": self.plain, "pairs": self.pairs, "degree": degree}

    @property
    def angles(self) -> list[int]:
        """The indices of the states that are angles."""
        return [len(self.plain) + i for i in range(len(self.pairs))]

    @property
    def is_identity(self) -> bool:
        """Whether every entry of the observation is a state as it is."""
        return len(self.plain) == self.implied.shape[1]

    def forward(self, y: Tensor) -> Tensor:
        states = [y[..., i] for i in self.plain]
        for (i, j), (centre_i, centre_j) in zip(self.pairs, self.centres, strict=True):
            # These are the cross and dot products of the unit vectors `centre` and `centre + y`.
            sine = centre_i * y[..., j] - centre_j * y[..., i]
            cosine = 1 + centre_i * y[..., i] + centre_j * y[..., j]
            states.append(torch.atan2(sine, cosine))
        return torch.stack(states, -1)

    def coordinates(self, x: Tensor) -> Tensor:
        """The plain states, then the angles' sines, and then their cosines less 1."""
        plain, angles = x.tensor_split([len(self.plain)], -1)
        return torch.cat([plain, angles.sin(), angles.cos() - 1], -1)

    def observation(self, x: Tensor) -> Tensor:
        """The observations, (..., size), that belong to the states x, (..., n)."""
        return self.terms(self.coordinates(x)) @ self.implied

    def names(self, observed: Sequence[str]) -> list[str]:
        """The states' names, from the names of the observation's entries."""
        plain = [observed[i] for i in self.plain]
        angles = [f"angle of {observed[i]}, {observed[j]}" for i, j in self.pairs]
        return plain + angles


class Charted(Storable, AcceptsArrays):
    """A `network` of the state, as a network of the observation that `chart` reads it from."""

    def __init__(self, network: nn.Module, chart: Chart) -> None:
        super().__init__()
        self.network = network
        self.chart = chart
        self.arguments = {"network": network, "chart": chart}

    def forward(self, y: Tensor) -> Tensor:
        return self.network(self.chart(y))
