"""Problems from plain values, and the named problems that ship as YAML files."""

from collections.abc import Sequence
from typing import Any

import torch
import yaml
from torch import Tensor

from sirl_torch._base.alternatives import displaced
from sirl_torch._base.checks import count
from sirl_torch._base.errors import InputError, choice
from sirl_torch._base.formula import Program
from sirl_torch._base.paths import CONFIG_DIR
from sirl_torch._problems.costs import Cost, quadratic_cost
from sirl_torch._problems.optimum import Optimum
from sirl_torch._problems.plants import FormulaPlant, LinearPlant, Plant
from sirl_torch._problems.problem import Problem
from sirl_torch._problems.region import Region

_DIR = CONFIG_DIR / "problem"
_TEMPLATES = ("base", "linear", "formulas", "data")


class _Scalar:
    """One formula as a map from (..., n) to (...)."""

    def __init__(self, key: str, formula: str, n_states: int) -> None:
        self.program = Program(key, [formula], n_states)

    def __call__(self, x: Tensor) -> Tensor:
        return self.program(x)[..., 0]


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
    vehicles: int | None = None,
    sizes: tuple[int, int] | None = None,
    Q: Any = None,
    S: str | None = None,
    R: Any = None,
    region: Any = None,
    angles: Sequence[int] = (),
    optimum: dict[str, Any] | None = None,
    **options: Any,
) -> Problem:
    """A problem from the keys of a problem file. `sizes` is (n, m) where there is no plant."""
    forms = {"plant": [plant], "A": [A, B], "f": [f, g], "vehicles": [vehicles]}
    given = [key for key, parts in forms.items() if any(part is not None for part in parts)]
    if len(given) > 1:
        raise InputError(given[0], f"and {given[1]} each describe the plant; set one to null")
    if S is not None and Q is not None:
        raise InputError("S", "and Q are both state costs; set one to null")
    if vehicles is not None:
        plant, pattern = vehicle_string(vehicles)
        Q = pattern if Q is None and S is None else Q
    elif A is not None or B is not None:
        plant = LinearPlant(A, B)
    elif f is not None or g is not None:
        plant = FormulaPlant(f or [], g or [])
    if isinstance(plant, Plant):
        sizes = plant.n_states, plant.n_inputs
    if sizes is None:
        raise InputError("plant", "is missing; give A and B, or f and g, or a Plant")
    n, m = sizes
    cost: Cost = quadratic_cost(n, m, Q, R)
    if S is not None:
        cost = Cost(_Scalar("S", S, n), cost.R)
    if isinstance(region, int | float):
        region = [[-region, region]] * n
    if region is not None or angles:
        region = Region(Region.cube(n).bounds if region is None else region, angles=angles)
    problem = Problem(plant, cost, region, **options)
    if optimum is not None:
        if not isinstance(optimum, dict) or set(optimum) != {"value", "policy"}:
            raise InputError("optimum", "give a formula `value` and a list of formulas `policy`")
        stated = Optimum(
            _Scalar("optimum.value", optimum["value"], n),
            Program("optimum.policy", optimum["policy"], n),
        )
        problem.optimum = stated if _solves(problem, stated) else None
    return problem


def _solves(problem: Problem, optimum: Optimum) -> bool:
    """Whether a stated optimum still holds: a changed plant, cost, limit or discount voids it."""
    own = problem.for_learners()
    if own.plant is None or own.like.is_meta:
        return True
    with torch.enable_grad():
        x = own.region.points(64).requires_grad_()
        value = optimum.value(x)
        (slope,) = torch.autograd.grad(value.sum(), x)
    x = x.detach()
    best = optimum.policy(x)
    if best.shape[-1] != own.n_inputs:
        raise InputError("optimum.policy", f"give {own.n_inputs} formulas, one for each input")
    gaps = [
        (slope * own.plant(x, u)).sum(-1) + own.cost(x, u) - own.cost.input_cost(u - best)
        for u in (best, best + 0.01)
    ]
    worst = (torch.stack(gaps) - own.discount * value).abs().max()
    tolerance = torch.finfo(x.dtype).eps ** 0.5 * own.cost(x, best).max()
    return bool(worst <= tolerance) and torch.equal(own.clip(best), best)


def problem_names() -> list[str]:
    """The names that `make_problem` and `problem=NAME` know."""
    return sorted(path.stem for path in _DIR.glob("*.yaml") if path.stem not in _TEMPLATES)


def make_problem(name: str, **changes: Any) -> Problem:
    """A named problem. `changes` replace keys of its file, such as `R` or `input_limits`."""
    path = _DIR / f"{choice('problem', name, problem_names())}.yaml"
    keys = yaml.safe_load(path.read_text(encoding="utf-8"))
    del keys["defaults"]
    return build_problem(**{**keys, **displaced(changes), **changes})
