"""Where a fitted ODE rests: under the best input, or under a controller."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.algebra import rms, tiny
from sirl_torch.control.linear.model import LinearModel
from sirl_torch.identification.ode.collocation import Field, Steps
from sirl_torch.identification.ode.model import FittedODE

# A drift is real if it exceeds this many standard errors, plus this share of the usual dx/dt. What
# the terms of a model miss does not average out, and the share allows for that.
_DRIFT_DEVIATIONS = 4.0
_DRIFT_TOLERANCE = 0.003
# Slopes are central differences over this share of each variable's size.
_DIFFERENCE_STEP = 1e-3
_NEWTON_STEPS = 30
# A step of Newton's method moves no variable by more than this share of its size.
_LONGEST_STEP = 0.5
# The search has ended once a step is below this share, or below what the dtype can resolve.
_SHORTEST_STEP = 1e-7
# In the search for the nearest equilibrium, an input moves this many times as freely as a state.
_FREEDOM_OF_INPUTS = 30.0


class Point(NamedTuple):
    """A state, (n,), and an input, (m,), in the plant's own coordinates; or their usual sizes."""

    x: Tensor
    u: Tensor


def sizes_of(steps: Steps) -> Point:
    """The standard deviation of each state and input, or 1 where it is constant."""
    x = steps.before.std(0)
    u = steps.inputs.std(0)
    return Point(torch.where(x > 0, x, 1.0), torch.where(u > 0, u, 1.0))


def drifts_at(ode: FittedODE, steps: Steps, point: Point) -> bool:
    """Whether the model of these steps clearly moves at this point."""
    # Measured rates hold the sensors' noise, so the usual dx/dt is the model's.
    usual_rate = rms(ode(steps.before, steps.inputs), 0)
    x = point.x[None]
    u = point.u[None]
    uncertainty = _DRIFT_DEVIATIONS * ode.standard_error(x, u) + _DRIFT_TOLERANCE * usual_rate
    return bool((ode(x, u).abs() > uncertainty).any())


def linearised(model: Field, point: Point, sizes: Point) -> LinearModel:
    """A and B of a model at a point."""
    n_states = len(point.x)

    def rates(points: Tensor) -> Tensor:
        return model(points[:, :n_states], points[:, n_states:])

    slopes = jacobian(rates, torch.cat(point), torch.cat(sizes))
    return LinearModel(A=slopes[:, :n_states], B=slopes[:, n_states:])


def jacobian(function: Callable[[Tensor], Tensor], point: Tensor, sizes: Tensor) -> Tensor:
    """The slopes, (k, n), of a function from (N, n) to (N, k), whose arguments have these sizes."""
    steps = _DIFFERENCE_STEP * sizes
    ahead, behind = function(torch.cat([point + steps.diag(), point - steps.diag()])).chunk(2)
    return (ahead - behind).T / (2 * steps)


def nearest_equilibrium(model: Field, wanted: Point, sizes: Point, n_controls: int) -> Point | None:
    """The point of rest whose state is nearest the wanted one, or None if the search finds none.

    Of several inputs that would do, it takes the one nearest the wanted input. Inputs after the
    first `n_controls` stay as they are.
    """
    freedom = torch.cat([sizes.x, _FREEDOM_OF_INPUTS * sizes.u])
    freedom[len(sizes.x) + n_controls :] = 0
    point = wanted
    for _ in range(_NEWTON_STEPS):
        local = linearised(model, point, sizes)
        # Each step solves the linearised equations from the wanted state and the latest input.
        drift = model(point.x[None], point.u[None])[0] + local.A @ (wanted.x - point.x)
        change = _smallest_solution(torch.cat([local.A, local.B], -1), -drift, freedom)
        x_change, u_change = change.split([len(sizes.x), len(sizes.u)])
        moved = torch.cat([(wanted.x + x_change - point.x) / sizes.x, u_change / sizes.u])
        point = Point(wanted.x + x_change, point.u + u_change)
        if _has_ended(moved):
            return point
    return None


def rest_of_loop(
    model: Field, feedback: Callable[[Tensor], Tensor], start: Tensor, sizes: Tensor
) -> Point | None:
    """Where the model rests under u = feedback(x), or None if a search from `start` finds no rest.

    `start` and `sizes` are (n,).
    """

    def closed_loop(x: Tensor) -> Tensor:
        return model(x, feedback(x))

    x = start
    for _ in range(_NEWTON_STEPS):
        slopes = jacobian(closed_loop, x, sizes)
        change = _smallest_solution(slopes, -closed_loop(x[None])[0], sizes)
        if _has_ended(change / sizes):
            return Point(x, feedback(x[None])[0])
        x = x + change / ((change / sizes).abs().max() / _LONGEST_STEP).clamp_min(1)
    return None


def _smallest_solution(matrix: Tensor, target: Tensor, sizes: Tensor) -> Tensor:
    """The z of least |z / sizes| that solves matrix z = target. It is NaN if the matrix is."""
    scaled = matrix * sizes
    if not scaled.isfinite().all():
        return torch.full_like(sizes, torch.nan)
    row_lengths = scaled.norm(dim=1).clamp_min(tiny(scaled))
    return sizes * (torch.linalg.pinv(scaled / row_lengths[:, None]) @ (target / row_lengths))


def _has_ended(step: Tensor) -> bool:
    resolution = max(_SHORTEST_STEP, torch.finfo(step.dtype).eps ** 0.5)
    return bool(step.abs().max() <= resolution)
