"""The named problems that ship as YAML files, and problems from the keys of such a file."""

from collections.abc import Sequence
from typing import Any

import torch
import yaml
from torch import Tensor

from sirl_torch._base.alternatives import displaced
from sirl_torch._base.checks import count, vector
from sirl_torch._base.errors import InputError, choice
from sirl_torch._base.formula import Scalar
from sirl_torch._base.paths import CONFIG_DIR
from sirl_torch.core.cost import Cost
from sirl_torch.core.plant import LinearPlant, Plant
from sirl_torch.core.region import Region
from sirl_torch.problems.arguments import quadratic_cost
from sirl_torch.problems.optimum import stated_optimum
from sirl_torch.problems.plants import FormulaDynamics, FormulaPlant
from sirl_torch.problems.problem import Problem

_PROBLEM_FOLDER = CONFIG_DIR / "problem"
# These files hold no problem of their own, but keys for the user to fill in.
_TEMPLATES = ("base", "linear", "formulas", "data", "fmu")
# Hydra writes this for a key that the user must give.
_MISSING = "???"
_COST_KEYS = ("cost", "S", "Q", "R", "N", "C", "feedthrough")

# A platoon has at most this many vehicles, and by default its cost has this weight on each gap.
_MOST_VEHICLES = 100
_GAP_WEIGHT = 10


def problem_names() -> list[str]:
    """The names that `make_problem` and `problem=NAME` know.

    Examples:
        >>> "f16" in sirl.problem_names()
        True
    """
    names = [path.stem for path in _PROBLEM_FOLDER.glob("*.yaml")]
    return sorted(name for name in names if name not in _TEMPLATES)


def make_problem(name: str, **changes: Any) -> Problem:
    """A named problem.

    Args:
        name: One of `problem_names()`; or "linear" or "formulas", to give the plant as keys.
        **changes: Keys of the problem's file, such as `R` or `input_limits`.

    Examples:
        >>> problem = sirl.make_problem("f16", R=[2], input_limits=0.5)
        >>> problem = sirl.make_problem("formulas", dynamics=["x1 + u1**3"], cost="x1**2 + u1**2")
    """
    choice("problem", name, [*problem_names(), "linear", "formulas"])
    in_file = yaml.safe_load((_PROBLEM_FOLDER / f"{name}.yaml").read_text("utf-8"))
    in_file.pop("defaults", None)
    keys = {key: value for key, value in in_file.items() if value != _MISSING}
    keys.update(displaced(changes))
    keys.update(changes)
    return build_problem(**keys)


def build_problem(
    *,
    plant: Plant | None = None,
    A: Any = None,
    B: Any = None,
    f: Sequence[str] | None = None,
    g: Sequence[Sequence[str]] | None = None,
    dynamics: Sequence[str] | None = None,
    vehicles: int | None = None,
    sizes: tuple[int, int] | None = None,
    region: Any = None,
    angles: Sequence[int] = (),
    optimum: dict[str, Any] | None = None,
    **options: Any,
) -> Problem:
    """A problem from the keys of a problem file, which `conf/problem/base.yaml` explains.

    `sizes` is (n, m) where there is no plant. The `options` are the keys of the cost, and any
    further arguments of `Problem`.
    """
    plant = _plant(plant, A, B, f, g, dynamics, vehicles)
    if isinstance(plant, Plant):
        sizes = (plant.n_states, plant.n_inputs)
    if sizes is None:
        raise InputError("plant", "is missing; give A and B, f and g, dynamics, or a Plant")
    n_states, n_inputs = sizes
    region = _region(region, angles, options.get("set_point"), n_states)

    cost_keys = _pop_cost_keys(options)
    has_state_cost = bool(set(cost_keys) - {"R", "N"} or options.get("players"))
    if vehicles is not None and not has_state_cost:
        cost_keys["Q"] = _weights_on_gaps(n_states)
    cost = None
    # Without a plant, `Problem` takes its sizes from the cost, so even the default one is made.
    if cost_keys or plant is None:
        cost = _cost(n_states, n_inputs, cost_keys)

    problem = Problem(plant, cost, region, **options)
    if optimum is not None:
        problem.optimum = stated_optimum(problem, optimum)
    return problem


def _plant(
    plant: Plant | None,
    A: Any,
    B: Any,
    f: Sequence[str] | None,
    g: Sequence[Sequence[str]] | None,
    dynamics: Sequence[str] | None,
    vehicles: int | None,
) -> Plant | None:
    """The plant, from whichever one of its forms is given."""
    is_given = {
        "plant": plant is not None,
        "A": A is not None or B is not None,
        "f": f is not None or g is not None,
        "dynamics": dynamics is not None,
        "vehicles": vehicles is not None,
    }
    forms = [key for key in is_given if is_given[key]]
    if len(forms) > 1:
        raise InputError(forms[0], f"and {forms[1]} each describe the plant; set one to null")
    if is_given["A"]:
        return LinearPlant(A, B)
    if is_given["f"]:
        return FormulaPlant(f or [], g or [])
    if dynamics is not None:
        return FormulaDynamics(dynamics)
    if vehicles is not None:
        return _platoon(vehicles)
    return plant


def _platoon(vehicles: int) -> LinearPlant:
    """A string of vehicles, whose states alternate between a speed and the gap to the next.

    d speed_i / dt = -speed_i + u_i, and d gap_i / dt = speed_i - speed_(i + 1).
    """
    n_states = 2 * count("vehicles", vehicles, least=2, most=_MOST_VEHICLES) - 1
    speeds = torch.arange(0, n_states, 2)
    gaps = torch.arange(1, n_states, 2)
    A = torch.zeros(n_states, n_states, dtype=torch.float64)
    A[speeds, speeds] = -1.0
    A[gaps, gaps - 1] = 1.0
    A[gaps, gaps + 1] = -1.0
    B = torch.zeros(n_states, vehicles, dtype=torch.float64)
    B[speeds, torch.arange(vehicles)] = 1.0
    return LinearPlant(A, B)


def _weights_on_gaps(n_states: int) -> Tensor:
    """The diagonal of a platoon's Q."""
    weights = torch.zeros(n_states, dtype=torch.float64)
    weights[1::2] = _GAP_WEIGHT
    return weights


def _region(region: Any, angles: Sequence[int], set_point: Any, n_states: int) -> Region | None:
    """The region from its bounds, or from a radius about the set point. None stays None."""
    if region is None and not angles:
        return None
    if region is None:
        # Only a region can hold the angles, so the default one is made here.
        region = 1.0
    if isinstance(region, int | float):
        centre = vector("set_point", 0.0 if set_point is None else set_point, n_states)
        region = Region.cube(n_states, region).shifted(centre).bounds
    return Region(region, angles=angles)


def _pop_cost_keys(options: dict[str, Any]) -> dict[str, Any]:
    """Take the keys of the cost out of `options`, and return those that have a value."""
    popped = {key: options.pop(key, None) for key in _COST_KEYS}
    return {key: value for key, value in popped.items() if value is not None}


def _cost(n_states: int, n_inputs: int, keys: dict[str, Any]) -> Cost | str:
    """The cost, from the whole of it, from a formula S with R, or from its weights."""
    if "cost" in keys:
        _refuse_other_keys(keys, "cost")
        return keys["cost"]
    if "S" in keys:
        _refuse_other_keys(keys, "S", goes_with=["R"])
        R = quadratic_cost(n_states, n_inputs, R=keys.get("R")).R
        return Cost(Scalar("S", keys["S"], n_states), R)
    return quadratic_cost(n_states, n_inputs, **keys)


def _refuse_other_keys(keys: dict[str, Any], key: str, goes_with: Sequence[str] = ()) -> None:
    for other in keys:
        if other != key and other not in goes_with:
            raise InputError(key, f"and {other} are both in the cost; set one to null")
