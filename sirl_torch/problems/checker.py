"""Trials that check a user's plant: its shapes, its equilibrium, and whether it is affine in u."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.errors import HOW_TO_AVOID_TIME, TIME_NAMES, InputError
from sirl_torch._base.modules import checked_call, dtype_and_device_of
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.core.plant import BlackBoxPlant, Plant
from sirl_torch.core.region import Region

# A state's dx/dt counts as zero if it is below this share of its largest value in the trials.
_NEGLIGIBLE_DERIVATIVE = 1e-6


def check_plant(plant: Plant, region: Region | None = None, *, input_range: Any = 1.0) -> None:
    """Raise `InputError` unless shapes are right, nothing is random, and f(0) = 0.

    It warns if the plant is not affine in u. Inputs are tried in [-input_range, input_range],
    states in `region` (by default [-1, 1]^n).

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
    """Whether dx/dt is affine in u. It raises `InputError` if the plant fails a check.

    An affine plant gives, at a weighted mean of two inputs, that mean of its two derivatives.
    """
    if not isinstance(plant, Plant):
        raise InputError(
            "plant",
            f"got {type(plant).__name__}; subclass Plant, or wrap a function in BlackBoxPlant",
        )
    check_takes_no_time(plant)
    if region is None:
        region = Region.cube(plant.n_states).to(dtype_and_device_of(plant))
    generator = stream(0, "plant check")
    rows, columns = _leading_axes(plant)
    x = region.sample(rows * columns, generator).unflatten(0, (rows, columns))
    u, v = uniform(generator, 2, rows, columns, plant.n_inputs).to(x) * input_range

    if plant.reveals("input_gain"):
        checked_call("plant", "input_gain(x)", plant.input_gain, (*x.shape, plant.n_inputs), x)
    if plant.reveals("drift"):
        checked_call("plant", "drift(x)", plant.drift, tuple(x.shape), x)

    def derivative(x: Tensor, u: Tensor) -> Tensor:
        return checked_call("plant", "dx/dt", plant, tuple(x.shape), x, u)

    first = check_repeatable(plant, x, u)
    at_u = derivative(x, u)
    at_v = derivative(x, v)
    # The weights are unequal, so that no symmetry of the plant can pass for a straight line.
    at_mean = derivative(x, 0.3 * u + 0.7 * v)
    at_origin = derivative(0 * x, 0 * u)[0, 0]
    if x.is_meta:
        # A tensor on torch's meta device has a shape, but no values to check.
        return True
    # A plant that reads a clock may drift too slowly to show from one call to the next.
    check_repeatable(plant, x, u, earlier=first)

    tolerance = rest_tolerance(x.dtype) * at_u.abs().amax((0, 1))
    if (at_origin.abs() > tolerance).any():
        raise InputError(
            "plant",
            f"f(0) is {at_origin.tolist()}, not 0; make the origin an equilibrium, or give "
            "the problem a set_point and trim that are one",
        )
    curvature = at_mean - 0.3 * at_u - 0.7 * at_v
    return bool((curvature.abs() <= tolerance).all())


def check_takes_no_time(plant: Plant) -> None:
    """Raise `InputError` if a function of the plant needs the time as a further argument."""
    # Each function stands beside the number of arguments that it is given.
    functions: list[tuple[Callable[..., Any], int]]
    functions = [(plant.forward, 2), (plant.drift, 1), (plant.input_gain, 1)]
    if isinstance(plant, BlackBoxPlant):
        functions.append((plant.dynamics, 2))
    for function, n_given in functions:
        needed = _needed_arguments(function)
        if len(needed) > n_given and any(name in TIME_NAMES for name in needed):
            raise InputError(
                "plant",
                f"takes ({', '.join(needed)}), so it depends on time; {HOW_TO_AVOID_TIME}",
            )


def _needed_arguments(function: Callable[..., Any]) -> list[str]:
    """The names of those that have no default."""
    if isinstance(function, nn.Module):
        function = function.forward
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        # A compiled function may have no signature.
        return []
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return [parameter.name for parameter in named if parameter.default is parameter.empty]


def check_repeatable(plant: Plant, x: Tensor, u: Tensor, earlier: Tensor | None = None) -> Tensor:
    """dx/dt at these states and inputs. It raises `InputError` if another call gives another.

    `earlier` is what a former call gave, which then counts as the first.
    """
    first = earlier
    if first is None:
        first = checked_call("plant", "dx/dt", plant, tuple(x.shape), x, u).clone()
    second = checked_call("plant", "dx/dt", plant, tuple(x.shape), x, u)
    if x.is_meta:
        return first
    sizes = first.abs().flatten(0, -2).amax(0)
    if ((second - first).abs() > rest_tolerance(x.dtype) * sizes).any():
        raise InputError(
            "plant",
            "gives another dx/dt each time for the same state and input, so it draws random "
            "numbers or depends on time; take the noise out, or record a log of it and fit that. "
            f"For time, {HOW_TO_AVOID_TIME}",
        )
    return first


def rest_tolerance(dtype: torch.dtype) -> float:
    """The share of a state's usual dx/dt that counts as zero. It stays well above rounding."""
    return max(_NEGLIGIBLE_DERIVATIVE, 1e3 * torch.finfo(dtype).eps)


def _leading_axes(plant: Plant) -> list[int]:
    """Two sizes that differ from n, from m and from each other, so that a swapped axis shows."""
    sizes = [size for size in (5, 6, 7, 8) if size not in (plant.n_states, plant.n_inputs)]
    return sizes[:2]
