"""Least squares that copes with badly scaled and nearly dependent columns."""

import numpy as np
import torch
from torch import Tensor

_LARGE = 400  # columns; from here on the normal equations save real time


def rms(values: Tensor, dim: int | None = None) -> Tensor:
    return values.square().mean(dim).sqrt()


def tiny(like: Tensor) -> float:
    """A divisor's floor whose square does not underflow."""
    return float(torch.finfo(like.dtype).tiny ** 0.45)


def column_scale(matrix: Tensor) -> Tensor:
    norms = matrix.square().sum(-2).sqrt()
    return torch.where(norms > 0, norms, 1.0)


def gram(matrix: Tensor) -> Tensor:
    """matrix' matrix, computing each off-diagonal block once."""
    if matrix.shape[1] < 200:
        return matrix.T @ matrix
    left, right = matrix.tensor_split(2, dim=1)
    cross = left.T @ right
    return torch.cat([torch.cat([gram(left), cross], 1), torch.cat([cross.T, gram(right)], 1)])


def least_squares(matrix: Tensor, target: Tensor, *, cutoff: float | None = None) -> Tensor:
    """Solve min |matrix z - target| with scaled columns.

    Directions without data, or with singular values below `cutoff` of the largest, stay at zero.
    """
    scale = column_scale(matrix)
    scaled, right = matrix / scale, target.reshape(len(target), -1)
    eps = torch.finfo(matrix.dtype).eps
    solution = None
    if not bool(scaled.isfinite().all() & right.isfinite().all()):
        solution = matrix.new_full((matrix.shape[1], right.shape[1]), torch.nan)
    elif matrix.shape[1] >= _LARGE:
        factor, failed = torch.linalg.cholesky_ex(gram(scaled))
        if not failed and factor.diagonal().min() > eps**0.25:
            solution = torch.cholesky_solve(scaled.T @ right, factor)
    if solution is None:  # only the CPU has a driver that copes with a deficient rank
        cutoff = cutoff or 100 * eps
        solution = torch.linalg.lstsq(scaled.cpu(), right.cpu(), cutoff, driver="gelsd").solution
    return (solution.to(matrix) / scale[:, None]).reshape(matrix.shape[1], *target.shape[1:])


def conditioning(matrix: Tensor) -> float:
    """Smallest over largest singular value once columns are scaled: 0 if any are dependent."""
    if len(matrix) < matrix.shape[1] or not bool(matrix.isfinite().all()):
        return 0.0
    scaled = matrix / column_scale(matrix)
    if matrix.shape[1] >= _LARGE:
        values = torch.linalg.eigvalsh(gram(scaled)).clamp_min(0).sqrt()
    else:
        values = torch.linalg.svdvals(scaled)
    return float(values.min() / values.max().clamp_min(tiny(matrix)))


def as_array(tensor: Tensor) -> np.ndarray:
    """For NumPy and SciPy, which work in double precision on the CPU."""
    return tensor.detach().cpu().double().numpy()


def orthonormal(columns: Tensor) -> Tensor:
    """An orthonormal basis of the columns' span."""
    left, sizes, _ = torch.linalg.svd(columns / column_scale(columns), full_matrices=False)
    return left[:, sizes > torch.finfo(sizes.dtype).eps ** 0.6 * sizes[0]]
