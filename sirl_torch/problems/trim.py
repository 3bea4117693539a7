"""The trim: the input that holds a plant at its set point. It is found by trials on the plant."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.algebra import as_array
from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import stream
from sirl_torch.core.plant import Plant
from sirl_torch.core.region import Region
from sirl_torch.problems.checker import check_repeatable, rest_tolerance


@torch.no_grad()
def trim_of(plant: Plant, set_point: Tensor, region: Region, limits: Tensor | None) -> Tensor:
    """An input u within the `limits`, (m, 2), for which dx/dt is zero at the set point.

    It is zero if that will do. If there is none, `InputError` says whether the limits are to blame.
    """
    zero = set_point.new_zeros(plant.n_inputs)
    try:
        usual_derivative = _usual_derivative(plant, region, zero)
    except InputError:
        # The plant is faulty, and `is_affine` will tell more exactly how.
        return zero

    def scaled_derivative(u: np.ndarray) -> np.ndarray:
        inputs = torch.tensor(u).to(zero)
        derivative = plant(set_point[None], inputs[None])[0]
        return as_array(derivative / usual_derivative)

    bounds = np.tile([-np.inf, np.inf], (plant.n_inputs, 1)) if limits is None else as_array(limits)
    trim = _root_within(scaled_derivative, bounds, region.low.dtype)
    if trim is not None:
        return torch.tensor(trim).to(zero)

    if limits is not None:
        needed = trim_of(plant, set_point, region, None).tolist()
        raise InputError(
            "input_limits", f"must include {needed}, the input that holds the set point"
        )
    drift = scaled_derivative(np.zeros(plant.n_inputs)) * as_array(usual_derivative)
    raise InputError(
        "set_point" if set_point.any() else "plant",
        f"no input holds the plant at {set_point.tolist()}: in deviations from there f(0) is "
        f"{drift.tolist()}, not 0; choose a set_point where it can rest",
    )


def _usual_derivative(plant: Plant, region: Region, zero: Tensor) -> Tensor:
    """(n,): each state's largest |dx/dt| over the region under the input `zero`, or else 1."""
    # The number of states differs from n and m, so that a plant which swaps its axes fails.
    n_trials = 7 + plant.n_states + plant.n_inputs
    x = region.sample(n_trials, stream(0, "trim"))[None]
    u = zero.expand(1, n_trials, -1)
    check_repeatable(plant, x, u)
    largest = plant(x, u).abs().amax((0, 1))
    return torch.where(largest > 0, largest, 1.0)


def _root_within(
    function: Callable[[np.ndarray], np.ndarray], bounds: np.ndarray, dtype: torch.dtype
) -> np.ndarray | None:
    """A root within the `bounds`, (m, 2), of a function that computes in `dtype`; or None."""
    low, high = bounds.T
    tolerance = rest_tolerance(dtype)
    nearest_to_zero = np.clip(0.0, low, high)
    needs_search = np.abs(function(nearest_to_zero)).max() > tolerance
    if not needs_search:
        return nearest_to_zero

    # SciPy's optimisers are slow to import, and most problems never come this far.
    from scipy.optimize import least_squares

    # An input such as a rotor's speed has no effect to first order at zero, so the search may have
    # to start beside it.
    for start in (nearest_to_zero, nearest_to_zero + 1, nearest_to_zero - 1):
        solution = least_squares(
            function,
            np.clip(start, low, high),
            bounds=(low, high),
            method="dogbox",
            jac="3-point",
            # This step balances the rounding and the truncation of a central difference.
            diff_step=torch.finfo(dtype).eps ** (1 / 3),
            ftol=None,
            xtol=1e-15,
            gtol=1e-15,
        )
        if np.abs(solution.fun).max() <= tolerance:
            return solution.x
    return None
