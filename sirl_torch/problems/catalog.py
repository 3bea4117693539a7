"""Problems from plain values, and the named problems that ship as YAML files."""

from collections.abc import Sequence
from typing import Any

import torch
import yaml
from torch import Tensor

from sirl_torch._base.alternatives import displaced
from sirl_torch._base.checks import count, vector
from sirl_torch._base.errors import InputError, choice
from sirl_torch._base.formula import Program, Scalar
from sirl_torch._base.paths import CONFIG_DIR
from sirl_torch.core.cost import Cost
from sirl_torch.core.plant import LinearPlant, Plant
from sirl_torch.core.region import Region
from sirl_torch.problems.arguments import quadratic_cost
from sirl_torch.problems.optimum import Optimum
from sirl_torch.problems.plants import FormulaDynamics, FormulaPlant
from sirl_torch.problems.problem import Problem

_DIR = CONFIG_DIR / "problem"
_TEMPLATES = ("base", "linear", "formulas", "data", "fmu")
_COST_KEYS = ("cost", "S", "Q", "R", "N", "C", "feedthrough")


def vehicle_string(vehicles: int) -> tuple[LinearPlant, Tensor]:
    """Plant and Q of a platoon whose states alternate between a speed and the gap to the next."""
    n = 2 * count("vehicles", vehicles, least=2, most=100) - 1
    A, B = torch.zeros(n, n, dtype=torch.float64), torch.zeros(n, vehicles, dtype=torch.float64)
    speeds, gaps = torch.arange(0, n, 2), torch.arange(1, n, 2)
    A[speeds, speeds], A[gaps, gaps - 1], A[gaps, gaps + 1] = -1.0, 1.0, -1.0
    B[speeds, speeds // 2] = 1.0
    return LinearPlant(A, B), 10 * (torch.arange(n) % 2).double()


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
    """A problem from the keys of a problem file. `sizes` is (n, m) where there is no plant."""
    forms = {
        "plant": [plant],
        "A": [A, B],
        "f": [f, g],
        "dynamics": [dynamics],
        "vehicles": [vehicles],
    }
    given = [key for key, parts in forms.items() if any(part is not None for part in parts)]
    if len(given) > 1:
        raise InputError(given[0], f"and {given[1]} each describe the plant; set one to null")
    weights = {key: v for key in _COST_KEYS if (v := options.pop(key, None)) is not None}
    if vehicles is not None:
        plant, pattern = vehicle_string(vehicles)
        if not (set(weights) - {"R", "N"} or options.get("players")):
            weights["Q"] = pattern
    elif A is not None or B is not None:
        plant = LinearPlant(A, B)
    elif f is not None or g is not None:
        plant = FormulaPlant(f or [], g or [])
    elif dynamics is not None:
        plant = FormulaDynamics(dynamics)
    if isinstance(plant, Plant):
        sizes = plant.n_states, plant.n_inputs
    if sizes is None:
        raise InputError("plant", "is missing; give A and B, f and g, dynamics, or a Plant")
    n, m = sizes
    if isinstance(region, int | float) or (region is None and angles):
        point = options.get("set_point")
        centre = vector("set_point", 0.0 if point is None else point, n)
        region = Region.cube(n, 1.0 if region is None else region).shifted(centre).bounds
    if region is not None:
        region = Region(region, angles=angles)
    cost = _cost(n, m, weights) if weights or plant is None else None
    problem = Problem(plant, cost, region, **options)
    if optimum is not None:
        problem.optimum = _stated(problem, optimum)
    return problem


def _cost(n: int, m: int, keys: dict[str, Any]) -> Any:
    for key, companions in (("cost", ()), ("S", ("R",))):
        if key in keys and (others := [k for k in keys if k not in (key, *companions)]):
            raise InputError(key, f"and {others[0]} are both in the cost; set one to null")
    if "cost" in keys:
        return keys["cost"]
    S, cost = keys.pop("S", None), quadratic_cost(n, m, **keys)
    return cost if S is None else Cost(Scalar("S", S, n), cost.R)


def _stated(problem: Problem, formulas: Any) -> Optimum | None:
    """A stated optimum, if it still holds: a changed plant, cost, limit or discount voids it."""
    if not isinstance(formulas, dict) or set(formulas) != {"value", "policy"}:
        raise InputError("optimum", "give a formula `value` and a list of formulas `policy`")
    own, value = problem.for_learners(), formulas["value"]
    values = Program("optimum.value", value if isinstance(value, list) else [value], own.n_states)
    policy = Program("optimum.policy", formulas["policy"], own.n_states)
    optimum = Optimum(lambda x: values(x).sum(-1), policy)
    if own.plant is None or own.dtype_and_device.is_meta:
        return optimum
    if len(policy.outputs) != own.n_inputs and not own.kinds:
        raise InputError("optimum.policy", f"give {own.n_inputs} formulas, one for each input")
    if (len(values.outputs), len(policy.outputs)) != (own.n_players, own.n_inputs):
        return None
    if own.n_players == 1:
        holds = _solves(own, optimum)
    else:
        faced = [own.faced_by(i, policy) for i in range(own.n_players)]
        holds = all(
            _solves(alone, Optimum(lambda x: values(x)[:, i], lambda x: policy(x)[:, inputs]))  # noqa: B023
            for i, (alone, inputs) in enumerate(faced)
        )
    return optimum if holds and own.state_limits is None else None


def _solves(problem: Problem, optimum: Optimum) -> bool:
    """Whether the Hamiltonian is zero and stationary at the policy."""
    with torch.enable_grad():
        x = problem.region.points(64).requires_grad_()
        value = optimum.value(x)
        (slope,) = torch.autograd.grad(value.sum(), x)
    x, eps = x.detach(), torch.finfo(x.dtype).eps
    best, plant = optimum.policy(x), problem.simulator()

    def hamiltonian(u: Tensor) -> Tensor:
        return (slope * plant(x, u)).sum(-1) + problem.cost(x, u) - problem.discount * value

    step = eps**0.2
    changes = step * problem.natural_input().diag()
    gaps = [hamiltonian(best), *(hamiltonian(best + e) - hamiltonian(best - e) for e in changes)]
    tolerance = eps**0.5 * problem.cost.size(x, best).max()
    return bool(torch.stack(gaps).abs().max() <= tolerance) and problem.clip(best).equal(best)


def problem_names() -> list[str]:
    """The names that `make_problem` and `problem=NAME` know.

    Examples:
        >>> "f16" in sirl.problem_names()
        True
    """
    return sorted(path.stem for path in _DIR.glob("*.yaml") if path.stem not in _TEMPLATES)


def make_problem(name: str, **changes: Any) -> Problem:
    """A named problem.

    Args:
        name: One of `problem_names()`; or "linear" or "formulas", to give the plant as keys.
        **changes: Keys of the problem's file, such as `R` or `input_limits`.

    Examples:
        >>> problem = sirl.make_problem("f16", R=[2], input_limits=0.5)
        >>> problem = sirl.make_problem("formulas", dynamics=["x1 + u1**3"], cost="x1**2 + u1**2")
    """
    known = [*problem_names(), "linear", "formulas"]
    keys = yaml.safe_load((_DIR / f"{choice('problem', name, known)}.yaml").read_text("utf-8"))
    keys = {key: value for key, value in keys.items() if key != "defaults" and value != "???"}
    return build_problem(**{**keys, **displaced(changes), **changes})
