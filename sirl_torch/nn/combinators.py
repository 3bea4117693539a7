"""Bases made from other bases: side by side, one after another, or linearly combined."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import column_scale, least_squares
from sirl_torch._base.checks import check_array_size
from sirl_torch._base.errors import InputError
from sirl_torch._base.formula import bracketed, with_state_names
from sirl_torch._base.modules import with_dtype_and_device
from sirl_torch.core.bases import Basis
from sirl_torch.core.region import Region

# Whitening samples the region at this many points for each feature, and at no fewer in all.
_POINTS_PER_FEATURE = 4
_FEWEST_POINTS = 4096


class Concatenated(Basis):
    """The features of several bases side by side.

    Args:
        bases: Each from (..., n) to (..., its features).

    Examples:
        >>> basis = sirl.Concatenated([sirl.Polynomial(2, 1), sirl.Formulas(2, ["sin(x1)"])])
    """

    def __init__(self, bases: Sequence[Basis]) -> None:
        state_counts = {basis.n_states for basis in bases}
        if len(state_counts) != 1:
            raise InputError("bases", "give one or more bases with the same number of states")
        names = [name for basis in bases for name in basis.names]
        super().__init__(bases[0].n_states, names)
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
        # An inner term may come to stand under a power, which binds tighter than any operator.
        operands = [bracketed(name, "+-*/^") for name in inner.names]
        names = [with_state_names(name, operands) for name in outer.names]
        super().__init__(inner.n_states, names)
        self.outer = outer
        self.inner = inner
        self.arguments = {"outer": outer, "inner": inner}

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))


class Projected(Basis):
    """Fixed linear combinations of another basis's features: phi(x) @ matrix.

    `matrix` is (the features of `basis`, the new features). Users still give and read weights as
    coefficients of the original terms.
    """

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
        original_weights = self.basis.from_terms(coefficients).to(self.matrix)
        return least_squares(self.matrix, original_weights)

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
        cutoff: The smallest singular value that is kept, over the largest.

    Examples:
        >>> basis = sirl.whiten(sirl.Polynomial(2, 5), problem.region)
    """
    n_points = max(_FEWEST_POINTS, _POINTS_PER_FEATURE * basis.n_features)
    # Evaluating and decomposing the features holds several arrays of their size at once.
    n_arrays = 4 + region.n_states
    check_array_size("basis", n_points * basis.n_features * n_arrays, "use fewer features")
    points = region.points(n_points)
    basis = with_dtype_and_device(basis, points)

    # With features / scale = U S V', the columns of features (V / S / scale) = U are orthonormal.
    features = basis(points) / len(points) ** 0.5
    scale = column_scale(features)
    _, singular_values, directions = torch.linalg.svd(features / scale, full_matrices=False)
    rounding = 10 * torch.finfo(singular_values.dtype).eps
    kept = singular_values > max(cutoff, rounding) * singular_values[0]
    combinations = directions[kept] / singular_values[kept, None] / scale
    return Projected(basis, combinations.T)
