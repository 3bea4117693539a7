"""Disturbances d, as further inputs that follow the controls u.

A *hostile* disturbance makes a zero-sum game, or H-infinity control at an attenuation level a:

    dx/dt = f(x) + g(x) u + k(x) d,    running cost = r(x, u) - a^2 d'd.

A *logged* disturbance was only measured. It counts as an input whose limits are both zero, so the
Bellman equation accounts for its effect on a log, and the policy leaves it at zero.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from sirl_torch._base.checks import as_tensor, positive, shaped
from sirl_torch._base.errors import InputError
from sirl_torch._base.formula import Program
from sirl_torch._base.modules import checked_call
from sirl_torch.core.cost import Cost
from sirl_torch.core.plant import LinearPlant, Plant
from sirl_torch.problems.limits import as_limits

if TYPE_CHECKING:
    from sirl_torch.problems.problem import Problem

# The disturbance's gain is tried at this many states of the region.
_TRIAL_STATES = 16


class DisturbedPlant(Plant):
    """`plant` plus k(x) d, where k maps (..., n) to (..., n, n_disturbances)."""

    def __init__(self, plant: Plant, k: Callable[[Tensor], Tensor], n_disturbances: int) -> None:
        super().__init__(plant.n_states, plant.n_inputs + n_disturbances)
        self.plant = plant
        self.k = k

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        controls, d = u.tensor_split([self.plant.n_inputs], -1)
        return self.plant(x, controls) + (self.k(x) * d.unsqueeze(-2)).sum(-1)


class DisturbedCost(Cost):
    """`cost` plus a term in d: -d' diag(weights) d if it is `hostile`, and otherwise the opposite.

    R holds the weights with a positive sign in both cases, since it also says how large a typical
    input is. The signs are in `curvature`.
    """

    def __init__(self, cost: Cost, weights: Tensor, *, hostile: bool) -> None:
        super().__init__(None, torch.block_diag(cost.R, weights.diag()))
        self.cost = cost
        self.quadratic = cost.quadratic
        sign = -1 if hostile else 1
        self.register_buffer("signed", torch.block_diag(cost.R, sign * weights.diag()))

    @property
    def curvature(self) -> Tensor:
        return self.get_buffer("signed")

    def state_cost(self, x: Tensor) -> Tensor:
        return self.cost.state_cost(x)

    def rest(self, x: Tensor, u: Tensor) -> Tensor:
        n_controls = len(self.cost.R)
        return self.cost.rest(x, u[..., :n_controls])


def without_disturbances(cost: Cost) -> Cost:
    """The part of a cost that is a function of the state and the controls."""
    return cost.cost if isinstance(cost, DisturbedCost) else cost


# These add disturbances to a problem.


def make_zero_sum_game(problem: Problem, D: Any, k: Any, attenuation: float | str | None) -> None:
    """Add a hostile disturbance, of the gain D or k, to a problem that is being built."""
    if D is None and k is None:
        raise InputError("attenuation", "needs a disturbance; give its gain as D or k")
    if attenuation is None:
        raise InputError("attenuation", "is missing; give the level to meet, or auto")
    problem.plant = _disturbed_plant(problem.plant, D, k, problem.region.points(_TRIAL_STATES))
    names = disturbance_names(problem.plant.n_inputs - problem.n_inputs)
    _append_inputs(problem, names, bound=torch.inf)
    problem.cost = cost_at_level(problem, attenuation)
    problem.attenuation = attenuation


def cost_at_level(game: Problem, attenuation: float | str) -> DisturbedCost:
    """The cost of a zero-sum game at this level. "auto" counts as 1 until `fit` has found it."""
    level = 1.0 if attenuation == "auto" else positive("attenuation", attenuation)
    weights = game.dtype_and_device.new_full([game.n_disturbances], level**2)
    return DisturbedCost(game.control_cost, weights, hostile=True)


def with_logged_disturbances(problem: Problem, names: Sequence[str], sizes: Tensor) -> Problem:
    """A copy of the problem with logged disturbances, whose typical sizes are `sizes`, (q,)."""
    extended = copy.copy(problem)
    if problem.input_limits is None:
        extended.input_limits = as_limits(
            "input_limits", torch.inf, problem.n_inputs, problem.dtype_and_device
        )
    _append_inputs(extended, names, bound=0.0)
    # The weights only set a scale: a disturbance of its typical size costs as a typical state does.
    typical_cost = problem.natural_input()[0] ** 2 * problem.cost.R[0, 0]
    extended.cost = DisturbedCost(problem.cost, typical_cost / sizes.square(), hostile=False)
    return extended


def disturbance_names(n_disturbances: int) -> list[str]:
    """The names d1, d2 and so on."""
    return [f"d{i + 1}" for i in range(n_disturbances)]


def _append_inputs(problem: Problem, names: Sequence[str], bound: float) -> None:
    """Extend the problem's names, trim and limits by disturbances with |d| <= bound."""
    problem.n_disturbances = len(names)
    problem.input_names = (*problem.input_names, *names)
    problem.trim = torch.nn.functional.pad(problem.trim, (0, len(names)))
    if problem.input_limits is not None:
        limits = problem.dtype_and_device.new_tensor([[-bound, bound] for _ in names])
        problem.input_limits = torch.cat([problem.input_limits, limits])


def _disturbed_plant(plant: Plant | None, D: Any, k: Any, x: Tensor) -> Plant:
    """The plant with the gain D, or k as formulas or a function, which is tried at the states x."""
    if plant is None:
        raise InputError("D" if k is None else "k", "needs a plant; a log has data.disturbances")
    if D is not None and k is not None:
        raise InputError("D", "and k are both the disturbance's gain; set one to null")
    if D is not None:
        D = as_tensor("D", D).to(x)
        if D.ndim == 1:
            D = D[:, None]
        shaped("D", D, plant.n_states, None)
        if type(plant) is LinearPlant:
            # The plant stays a `LinearPlant`, so that its Riccati optimum is known.
            return LinearPlant(plant.A, torch.cat([plant.B, D], 1))
        k = D.tolist()
    if not callable(k):
        k = _FormulaGain(k, plant.n_states)
    # A result that has no shape is explained by the check that follows.
    n_disturbances = getattr(k(x), "shape", (1,))[-1]
    checked_call("k", "k(x)", k, (1, *x.shape, n_disturbances), x[None])
    return DisturbedPlant(plant, k, n_disturbances)


class _FormulaGain:
    """k(x), from n rows of formulas. With one disturbance, a row may be a formula alone."""

    def __init__(self, rows: object, n_states: int) -> None:
        advice = f"give {n_states} rows, with one formula for each disturbance"
        if not isinstance(rows, list | tuple) or len(rows) != n_states:
            raise InputError("k", advice)
        lists = [row if isinstance(row, list | tuple) else [row] for row in rows]
        if len({len(row) for row in lists}) != 1:
            raise InputError("k", advice)
        self.program = Program("k", [formula for row in lists for formula in row], n_states)

    def __call__(self, x: Tensor) -> Tensor:
        return self.program(x).unflatten(-1, (x.shape[-1], -1))
