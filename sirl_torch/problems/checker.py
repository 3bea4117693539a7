"""A checker for user-written plants."""

import warnings
from typing import Any

import torch

from sirl_torch._base.errors import InputError
from sirl_torch._base.modules import checked_call, dtype_and_device_of
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.core.plant import Plant
from sirl_torch.core.region import Region


def check_plant(plant: Plant, region: Region | None = None, *, input_range: Any = 1.0) -> None:
    """Raise `InputError` unless shapes are right and f(0) = 0. Warn if it is not affine in u.

    Inputs are tried in [-input_range, input_range], states in `region` (by default [-1, 1]^n).

    Args:
        plant: The plant.
        region: Where to try it.
        input_range: One size, or (m,).

    Examples:
        >>> sirl.check_plant(problem.plant)
    """
    if not is_affine(plant, region, input_range):
        warnings.warn(
            "the dynamics are not affine in the input; `fit` learns such a plant from its "
            "simulator, best with networks=mlp. To learn online or from a log, move any saturation "
            "to the problem's input_limits, or make the input a state",
            stacklevel=2,
        )


@torch.no_grad()
def is_affine(plant: Plant, region: Region | None, input_range: Any) -> bool:
    """Whether dx/dt is affine in u, for a plant that passes the other checks."""
    if not isinstance(plant, Plant):
        raise InputError(
            "plant",
            f"got {type(plant).__name__}; subclass Plant, or wrap a function in BlackBoxPlant",
        )
    n, m, generator = plant.n_states, plant.n_inputs, stream(0, "plant check")
    region = region or Region.cube(n).to(dtype_and_device_of(plant))
    lead = [size for size in range(5, 9) if size not in (n, m)][:2]  # so that a swapped axis shows
    x = region.sample(lead[0] * lead[1], generator).unflatten(0, lead)
    u, v = uniform(generator, 2, *lead, m).to(x) * input_range
    if plant.reveals("input_gain"):
        checked_call("plant", "input_gain(x)", plant.input_gain, (*lead, n, m), x)
    if plant.reveals("drift"):
        checked_call("plant", "drift(x)", plant.drift, (*lead, n), x)
    at_u, at_v, between, at_origin = (
        checked_call("plant", "dx/dt", plant, (*lead, n), *point)
        for point in ((x, u), (x, v), (x, 0.3 * u + 0.7 * v), (0 * x, 0 * u))
    )
    if x.is_meta:
        return True
    tolerance = max(1e-6, 1e3 * torch.finfo(x.dtype).eps) * at_u.abs().amax((0, 1))
    if bool((at_origin[0, 0].abs() > tolerance).any()):
        raise InputError(
            "plant",
            f"f(0) is {at_origin[0, 0].tolist()}, not 0; make the origin an equilibrium, or give "
            "the problem a set_point and trim that are one",
        )
    return bool(((between - 0.3 * at_u - 0.7 * at_v).abs() <= tolerance).all())
