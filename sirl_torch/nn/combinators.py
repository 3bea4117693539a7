"""Bases made from other bases."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import column_scale, least_squares
from sirl_torch._base.checks import affordable
from sirl_torch._base.errors import InputError
from sirl_torch._base.formula import with_state_names
from sirl_torch._base.modules import moved
from sirl_torch.core.bases import Basis
from sirl_torch.core.region import Region


class Concatenated(Basis):
    """The features of several bases side by side.

    Args:
        bases: Each from (..., n) to (..., its features).

    Examples:
        >>> basis = sirl.Concatenated([sirl.Polynomial(2, 1), sirl.Formulas(2, ["sin(x1)"])])
    """

    def __init__(self, bases: Sequence[Basis]) -> None:
        if len({basis.n_states for basis in bases}) != 1:
            raise InputError("bases", "give one or more bases with the same number of states")
        super().__init__(bases[0].n_states, [name for basis in bases for name in basis.names])
        self.bases = nn.ModuleList(bases)
        self.arguments = {"bases": list(bases)}

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([basis(x) for basis in self.bases], -1)


class Composed(Basis):
    """`outer` applied to the features of `inner`: polynomials of periodic coordinates, say.

    Args:
        outer: From (..., k) to (..., features).
        inner: From (..., n) to (..., k).

    Examples:
        >>> basis = sirl.Composed(sirl.Polynomial(2, 3), sirl.Periodic(problem.region))
    """

    def __init__(self, outer: Basis, inner: Basis) -> None:
        if outer.n_states != inner.n_features:
            raise InputError("outer", f"must take {inner.n_features} states, not {outer.n_states}")
        super().__init__(
            inner.n_states, [with_state_names(name, inner.names) for name in outer.names]
        )
        self.outer, self.inner = outer, inner
        self.arguments = {"outer": outer, "inner": inner}

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))


class Projected(Basis):
    """Fixed combinations phi @ matrix. Weights are given and reported in the original terms."""

    matrix: Tensor

    def __init__(self, basis: Basis, matrix: Tensor) -> None:
        super().__init__(basis.n_states, [f"z{i + 1}" for i in range(matrix.shape[1])])
        self.basis = basis
        self.register_buffer("matrix", matrix.detach().clone())
        self.arguments = {"basis": basis, "matrix": matrix}

    def forward(self, x: Tensor) -> Tensor:
        return self.basis(x) @ self.matrix

    def to_terms(self, weights: Tensor) -> Tensor:
        return self.basis.to_terms(self.matrix @ weights)

    def from_terms(self, coefficients: Tensor) -> Tensor:
        return least_squares(self.matrix, self.basis.from_terms(coefficients).to(self.matrix))

    @property
    def term_names(self) -> list[str]:
        return self.basis.term_names


@torch.no_grad()
def whiten(basis: Basis, region: Region, *, cutoff: float = 1e-7) -> Projected:
    """The basis with features that are orthonormal over the region.

    Combinations smaller than `cutoff` times the largest are dropped: no data could fix them.

    Args:
        basis: From (..., n) to (..., features).
        region: The box that sets the states' scales, in deviations from the set point.
        cutoff: Relative.

    Examples:
        >>> basis = sirl.whiten(sirl.Polynomial(2, 5), problem.region)
    """
    size = max(4096, 4 * basis.n_features)
    affordable("basis", size * basis.n_features * (4 + region.n_states), "use fewer features")
    points = region.points(size)
    basis = moved(basis, points)
    features = basis(points) / len(points) ** 0.5
    scale = column_scale(features)
    _, sizes, directions = torch.linalg.svd(features / scale, full_matrices=False)
    kept = sizes > max(cutoff, 10 * torch.finfo(sizes.dtype).eps) * sizes[0]
    return Projected(basis, (directions[kept] / sizes[kept, None] / scale).T)
