"""The states of rest of a sampled model, which are the targets that a controller can steer to.

Under a constant forcing f, the model x+ = A x + B u + f is at rest where

    [I - A, -B] [x; u] = f.

These are n equations in n + m unknowns. The cost chooses among their solutions.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, null_space

from sirl_torch.control.linear.memory import RANK_TOLERANCE
from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.control.linear.riccati import LQWeights

# The inputs enter the choice of a target with this factor, so they only break ties.
_TIE_BREAK = 1e-6
# This breaks ties likewise when an input saturates. Single precision could not carry less.
_SPARE_TIE_BREAK = 1e-4
_SCALING_SWEEPS = 20


class Equilibrium(NamedTuple):
    """States of rest and the inputs that hold them, with one case in each of k columns."""

    x: np.ndarray  # (n, k)
    u: np.ndarray  # (m, k)


def steady_state(
    model: Predictor, weights: LQWeights, forcing: np.ndarray, wanted: np.ndarray
) -> Equilibrium:
    """The state of rest under `forcing`, (n, k), whose C x is nearest to `wanted`, (p, k).

    It minimises (C x - wanted)' Q (C x - wanted), subject to x = A x + B u + forcing. Where several
    inputs would do, it takes the one with the least u'Ru. The result is linear in both arguments.
    """
    inverse, free = _solve_for_rest(model)
    particular = inverse @ forcing

    # The objective is |weighting [x; u] - target|^2.
    root_Q = _square_root(weights.Q)
    root_R = np.linalg.cholesky(weights.R).T
    weighting = block_diag(root_Q @ model.C, _TIE_BREAK * root_R)
    target = np.pad(root_Q @ wanted, ((0, len(root_R)), (0, 0)))
    along_free, *_ = np.linalg.lstsq(
        weighting @ free, target - weighting @ particular, rcond=RANK_TOLERANCE
    )
    rest = particular + free @ along_free
    return Equilibrium(x=rest[: model.order], u=rest[model.order :])


def cheapest_shifts(model: Predictor, weights: LQWeights) -> Equilibrium:
    """For each input, the shift between states of rest that moves it at the least cost in Q.

    Every shift is [x; u] = free c, at a cost of c' metric c. For a given change of input i, the
    cheapest c is a multiple of inv(metric) free_u[i]'. Column i is that shift, not normalised.
    """
    _, free = _solve_for_rest(model)
    free_x, free_u = np.vsplit(free, [model.order])

    weighted_outputs = _square_root(weights.Q) @ model.C @ free_x
    output_cost = weighted_outputs.T @ weighted_outputs
    input_cost = free_u.T @ weights.R @ free_u
    # The disturbances' prohibitive weights must not set the scale of the inputs' cost.
    controls = slice(weights.controls)
    control_cost = free_u[controls].T @ weights.R[controls, controls] @ free_u[controls]
    output_scale = np.trace(output_cost) or 1.0
    input_scale = np.trace(control_cost) or 1.0
    metric = output_cost / output_scale + _SPARE_TIE_BREAK * input_cost / input_scale

    shifts = free @ np.linalg.pinv(metric) @ free_u.T
    return Equilibrium(x=shifts[: model.order], u=shifts[model.order :])


def _solve_for_rest(model: Predictor) -> tuple[np.ndarray, np.ndarray]:
    """A pseudo-inverse of [I - A, -B], and a basis `free` of its null space.

    The states of rest under the forcing f are [x; u] = inverse f + free c, for every c.
    """
    equations = np.hstack([np.eye(model.order) - model.A, -model.B])

    # Rows and columns are scaled to similar norms, since the states' units may be far apart.
    magnitudes = np.abs(np.hstack([model.A, model.B])) + np.eye(*equations.shape)
    column_scale = np.ones(equations.shape[1])
    for _ in range(_SCALING_SWEEPS):
        row_scale = np.linalg.norm(magnitudes / column_scale, axis=1, keepdims=True)
        column_scale = np.linalg.norm(magnitudes / row_scale, axis=0)
        column_scale[column_scale == 0] = 1.0
    scaled = equations / row_scale / column_scale

    inverse = np.linalg.pinv(scaled) / row_scale.T / column_scale[:, None]
    free = null_space(scaled) / column_scale[:, None]
    return inverse, free


def _square_root(Q: np.ndarray) -> np.ndarray:
    """A matrix L with L'L = Q, where Q may be singular."""
    eigenvalues, eigenvectors = np.linalg.eigh(Q)
    return np.sqrt(eigenvalues.clip(0))[:, None] * eigenvectors.T
