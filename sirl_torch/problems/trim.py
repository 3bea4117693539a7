"""The input that holds a plant at its set point."""

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.algebra import as_array
from sirl_torch._base.errors import InputError
from sirl_torch._base.modules import checked_call
from sirl_torch._base.randomness import stream
from sirl_torch.core.plant import Plant
from sirl_torch.core.region import Region

_AT_REST = 1e-6  # of each state's usual rate over the region


@torch.no_grad()
def trim_of(plant: Plant, set_point: Tensor, region: Region, limits: Tensor | None) -> Tensor:
    """Zero if that will do, or else one that a search from there finds within the limits."""
    n, m = plant.n_states, plant.n_inputs
    x, zero = region.sample(7 + n + m, stream(0, "trim"))[None], set_point.new_zeros(m)
    idle = zero.expand(*x.shape[:-1], m)
    try:
        usual = checked_call("plant", "dx/dt", plant, x.shape, x, idle).abs().amax((0, 1))
    except InputError:  # `is_affine` tells more exactly what is wrong
        return zero
    usual = torch.where(usual > 0, usual, 1.0)
    tolerance = max(_AT_REST, 1e3 * torch.finfo(x.dtype).eps)

    def drift(u: np.ndarray) -> np.ndarray:
        return as_array(plant(set_point[None], torch.tensor(u).to(zero)[None])[0] / usual)

    box = np.tile([-np.inf, np.inf], (m, 1)) if limits is None else as_array(limits)
    first = np.clip(0.0, *box.T)
    if not np.abs(drift(first)).max() > tolerance:
        return torch.tensor(first).to(zero)
    from scipy.optimize import least_squares

    # An input such as a rotor's speed has no effect to first order at zero.
    step = torch.finfo(x.dtype).eps ** (1 / 3)
    for start in (first, first + 1, first - 1):
        options = {
            "bounds": box.T,
            "jac": "3-point",
            "diff_step": step,
            "ftol": None,
            "gtol": 1e-15,
        }
        found = least_squares(drift, np.clip(start, *box.T), method="dogbox", xtol=1e-15, **options)
        if np.abs(found.fun).max() <= tolerance:
            return torch.tensor(found.x).to(zero)
    if limits is not None:
        needed = trim_of(plant, set_point, region, None).tolist()
        raise InputError(
            "input_limits", f"must include {needed}, the input that holds the set point"
        )
    raise InputError(
        "set_point" if set_point.any() else "plant",
        f"no input holds the plant at {set_point.tolist()}: in deviations from there f(0) is "
        f"{(drift(first) * as_array(usual)).tolist()}, not 0; choose a set_point where it can rest",
    )
