"""Linear algebra that copes with badly scaled and nearly dependent columns."""

import numpy as np
import torch
from torch import Tensor

# From this many columns on, working with the Gram matrix saves real time over an SVD.
_MANY_COLUMNS = 400
# The Gram matrix of fewer columns than this is one plain product.
_FEWEST_COLUMNS_TO_SPLIT = 200


def rms(values: Tensor, dim: int | None = None) -> Tensor:
    """The root mean square along `dim`, or of all entries."""
    return values.square().mean(dim).sqrt()


def tiny(tensor: Tensor) -> float:
    """A floor for divisors of this tensor's dtype. Its square does not underflow."""
    return float(torch.finfo(tensor.dtype).tiny ** 0.45)


def as_array(tensor: Tensor) -> np.ndarray:
    """The tensor for NumPy and SciPy, which work in double precision on the CPU."""
    return tensor.detach().cpu().double().numpy()


def column_scale(matrix: Tensor) -> Tensor:
    """The norm of each column, (..., columns). A column of zeros gets 1, so that it can divide."""
    norms = matrix.square().sum(-2).sqrt()
    return torch.where(norms > 0, norms, 1.0)


def gram(matrix: Tensor) -> Tensor:
    """The Gram matrix A'A. It is symmetric, so each off-diagonal block is computed only once."""
    if matrix.shape[1] < _FEWEST_COLUMNS_TO_SPLIT:
        return matrix.T @ matrix
    left, right = matrix.tensor_split(2, dim=1)
    cross = left.T @ right
    top = torch.cat([gram(left), cross], 1)
    bottom = torch.cat([cross.T, gram(right)], 1)
    return torch.cat([top, bottom])


def least_squares(matrix: Tensor, target: Tensor, *, cutoff: float | None = None) -> Tensor:
    """The z that minimises |matrix z - target|, found with columns that are scaled to norm 1.

    `matrix` is (N, k), `target` is (N, ...) and z is (k, ...). Directions without data, or with
    singular values below `cutoff` times the largest, stay at zero. Data that are not finite give
    NaN.
    """
    n_columns = matrix.shape[1]
    scale = column_scale(matrix)
    scaled = matrix / scale
    targets = target.reshape(len(target), -1)

    solution = None
    if not bool(scaled.isfinite().all() & targets.isfinite().all()):
        solution = matrix.new_full((n_columns, targets.shape[1]), torch.nan)
    elif n_columns >= _MANY_COLUMNS:
        solution = _solve_normal_equations(scaled, targets)
    if solution is None:
        cutoff = cutoff or 100 * torch.finfo(matrix.dtype).eps
        # Only the CPU has a driver that copes with a deficient rank.
        solution = torch.linalg.lstsq(scaled.cpu(), targets.cpu(), cutoff, driver="gelsd").solution

    unscaled = solution.to(matrix) / scale[:, None]
    return unscaled.reshape(n_columns, *target.shape[1:])


def _solve_normal_equations(matrix: Tensor, targets: Tensor) -> Tensor | None:
    """The solution of A'A z = A'b, or None if A is too badly conditioned to be squared."""
    factor, failed = torch.linalg.cholesky_ex(gram(matrix))
    smallest_safe_pivot = torch.finfo(matrix.dtype).eps ** 0.25
    if not failed and factor.diagonal().min() > smallest_safe_pivot:
        return torch.cholesky_solve(matrix.T @ targets, factor)
    return None


def conditioning(matrix: Tensor) -> float:
    """The smallest singular value over the largest, once the columns are scaled to norm 1.

    It is 1 for orthogonal columns, and 0 for dependent ones.
    """
    n_rows, n_columns = matrix.shape
    if n_rows < n_columns or not bool(matrix.isfinite().all()):
        return 0.0
    scaled = matrix / column_scale(matrix)
    if n_columns >= _MANY_COLUMNS:
        singular_values = torch.linalg.eigvalsh(gram(scaled)).clamp_min(0).sqrt()
    else:
        singular_values = torch.linalg.svdvals(scaled)
    return float(singular_values.min() / singular_values.max().clamp_min(tiny(matrix)))


def orthonormal(columns: Tensor) -> Tensor:
    """An orthonormal basis, (N, rank), of the span of `columns`, (N, k)."""
    scaled = columns / column_scale(columns)
    directions, singular_values, _ = torch.linalg.svd(scaled, full_matrices=False)
    cutoff = torch.finfo(singular_values.dtype).eps ** 0.6
    return directions[:, singular_values > cutoff * singular_values[0]]
