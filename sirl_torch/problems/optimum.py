"""Known optima. They serve to report errors, and no learner or verdict reads them.

An optimum belongs to the plant, the cost, the discount and the limits. A user's advantage or stages
change none of those, so it is kept with them:

- An advantage only restates the cost's Hamiltonian. A right one leads to the same optimum, and a
  wrong one shows as an error against it.
- A stage is part of the controller, and no controller costs less than the optimum. The errors are
  those of critic and actor, before any stage. What a stage costs shows in the verdict's rollouts.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from sirl_torch._base.algebra import as_array
from sirl_torch._base.errors import InputError
from sirl_torch._base.formula import Program
from sirl_torch._base.inference import outside_inference_mode
from sirl_torch.control.linear.riccati import LQWeights
from sirl_torch.core.cost import QuadraticCost
from sirl_torch.core.plant import LinearPlant
from sirl_torch.problems.games.players import problem_of_each

if TYPE_CHECKING:
    from sirl_torch.problems.problem import Problem

# No learner takes more states than this, and their Riccati equation would take minutes.
_MOST_STATES_FOR_RICCATI = 200
# A stated optimum is tested at this many states of the region.
_TRIAL_STATES = 64


@dataclass(frozen=True)
class Optimum:
    """The optimal value, (..., n) to (...), and policy, (..., n) to (..., m).

    With several players the value is their sum; disturbances follow the inputs.

    Args:
        value: In deviations from the set point.
        policy: Likewise.

    Examples:
        >>> optimum = sirl.Optimum(lambda x: x.square().sum(-1), lambda x: -x)
    """

    value: Callable[[Tensor], Tensor]
    policy: Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class _RiccatiOptimum(Optimum):
    """An optimum that was computed from the matrices of this plant and this cost."""

    plant: LinearPlant = field(repr=False)
    cost: QuadraticCost = field(repr=False)


def current_optimum(problem: Problem) -> Optimum | None:
    """The problem's optimum. If it comes from its own matrices, which may change, it is renewed."""
    optimum = problem.optimum
    if not isinstance(optimum, _RiccatiOptimum):
        return optimum
    # A user may have given this problem the optimum of another, such as its linearisation.
    is_its_own = optimum.plant is problem.plant and optimum.cost is problem.control_cost
    return riccati_optimum(problem) if is_its_own else optimum


def riccati_optimum(problem: Problem) -> Optimum | None:
    """V = x'Px and u = -K x, for a linear plant with a quadratic cost and no limits; else None."""
    plant = problem.plant
    cost = problem.control_cost
    # A subclass may have changed the dynamics or the cost, so only these very classes count.
    if type(plant) is not LinearPlant or type(cost) is not QuadraticCost:
        return None
    all_limits = (problem.input_limits, problem.rate_limits, problem.state_limits)
    if any(limits is not None for limits in all_limits):
        return None
    if problem.dtype_and_device.is_meta or problem.n_states > _MOST_STATES_FOR_RICCATI:
        return None

    N = torch.zeros_like(plant.B)
    if cost.N is not None:
        N[:, : problem.n_controls] = cost.N
    R = problem.cost.curvature
    weights = LQWeights(
        as_array(cost.Q), as_array(R), as_array(N), problem.discount, problem.n_controls
    )
    solution = weights.lqr(plant.A, plant.B)
    if solution is None:
        return None
    P, K = solution
    # Unlike a lambda, a partial can be pickled.
    return _RiccatiOptimum(partial(_quadratic_value, P), partial(_linear_policy, K), plant, cost)


def _quadratic_value(P: Tensor, x: Tensor) -> Tensor:
    return (x @ P.to(x) * x).sum(-1)


def _linear_policy(K: Tensor, x: Tensor) -> Tensor:
    return -x @ K.T.to(x)


def stated_optimum(problem: Problem, formulas: object) -> Optimum | None:
    """The optimum that a problem file states, or None if it does not hold for this problem.

    A user may have changed the file's plant, cost, limits or discount, so the formulas are tested.
    """
    if not isinstance(formulas, dict) or set(formulas) != {"value", "policy"}:
        raise InputError("optimum", "give a formula `value` and a list of formulas `policy`")
    # There is a value for each player, and a lone player's needs no list.
    value_formulas = formulas["value"]
    if not isinstance(value_formulas, list):
        value_formulas = [value_formulas]
    values = Program("optimum.value", value_formulas, problem.n_states)
    policy = Program("optimum.policy", formulas["policy"], problem.n_states)
    optimum = Optimum(partial(_sum_of_values, values), policy)
    if problem.plant is None or problem.dtype_and_device.is_meta:
        # There is nothing to test it on.
        return optimum
    return optimum if _is_optimal(problem.for_learners(), values, policy) else None


def _sum_of_values(values: Program, x: Tensor) -> Tensor:
    return values(x).sum(-1)


@outside_inference_mode()
def _is_optimal(problem: Problem, values: Program, policy: Program) -> bool:
    """Whether the formulas fit the problem, and solve the HJB equation of each player."""
    has_every_input = len(policy.outputs) == problem.n_inputs
    if not has_every_input and not problem.kinds:
        raise InputError("optimum.policy", f"give {problem.n_inputs} formulas, one for each input")
    if not has_every_input or len(values.outputs) != problem.n_players:
        return False
    if problem.state_limits is not None:
        # They add a barrier to the cost.
        return False

    x = problem.region.points(_TRIAL_STATES)
    for player, (its_problem, its_inputs) in enumerate(problem_of_each(problem, policy)):
        with torch.enable_grad():
            states = x.clone().requires_grad_()
            value = values(states)[:, player]
            (gradient,) = torch.autograd.grad(value.sum(), states)
        if not _solves_hjb(its_problem, x, value.detach(), gradient, policy(x)[:, its_inputs]):
            return False
    return True


def _solves_hjb(problem: Problem, x: Tensor, value: Tensor, gradient: Tensor, mu: Tensor) -> bool:
    """Whether the Hamiltonian is zero and stationary at inputs mu that are within the limits.

    `value`, (N,), its `gradient`, (N, n), and mu, (N, m), are those at the states x.
    """
    plant = problem.simulator()

    def hamiltonian(u: Tensor) -> Tensor:
        return (gradient * plant(x, u)).sum(-1) + problem.cost(x, u) - problem.discount * value

    # Over this step, a central difference errs by about eps^0.6, which is within the tolerance.
    eps = torch.finfo(x.dtype).eps
    steps = eps**0.2 * problem.natural_input().diag()
    tolerance = eps**0.5 * problem.cost.size(x, mu).max()

    residuals = [hamiltonian(mu)]
    for step in steps:
        residuals.append(hamiltonian(mu + step) - hamiltonian(mu - step))
    is_solution = bool(torch.stack(residuals).abs().max() <= tolerance)
    return is_solution and problem.clip(mu).equal(mu)
