"""How far learned networks are from solving the problem, judged without knowing the optimum.

Two measures decide. The Bellman residual on fresh windows shows whether the critic is the value of
the actor. The policy error shows whether the actor is the best one by that critic. Each kind of
problem estimates the second in its own way, by a subclass of `OptimalityTest`.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import rms, tiny
from sirl_torch._base.checks import count
from sirl_torch._base.derivatives import curvature_at_origin
from sirl_torch._base.randomness import stream
from sirl_torch.checks.check import Check, Finding, needs_plant, whole_actor
from sirl_torch.checks.correction import correction_size, is_too_large_to_correct
from sirl_torch.checks.criteria import Criteria, criteria_or_default
from sirl_torch.checks.judgement import RICHER_NETWORKS
from sirl_torch.control.controller import Controller
from sirl_torch.core.windows import Windows
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.source import Source

# A plant with too many states for a correction is tried at this many points for each state.
_POINTS_PER_STATE = 5
# V rises on a window if it gains more than this share of a window's usual cost. Less is rounding.
_LEAST_RISE = 0.01
# The figure of the residual shows at most this many windows.
_MOST_WINDOWS_SHOWN = 2000

NEGATIVE_CRITIC = "the critic is negative in places"


@dataclass(frozen=True)
class Optimality:
    """What a test of optimality found.

    Attributes:
        residual: On held-out windows, relative to their cost.
        policy_error: Estimated, and relative to the policy's largest input. It is the worst of
            that over the region and those over smaller parts around the set point.
        uncertainty: Two standard deviations of the policy, likewise. It is 0 with a simulator.
        negativity: How far the critic dips below zero, relative to its largest value.
        rising: The share of held-out windows on which V rises under the policy.
        value_gap: Between V and the measured cost of rollouts, relative to that cost.
        by_state: (N, n + 1): the first state of each held-out window, and then its residual.
    """

    residual: float
    policy_error: float
    uncertainty: float
    negativity: float
    rising: float
    value_gap: float = 0.0
    by_state: Tensor | None = None

    @classmethod
    def unknown(cls) -> "Optimality":
        """That of networks which could not be tested. It meets no criterion."""
        return cls(math.inf, math.inf, math.inf, math.inf, math.inf)

    @property
    def error_bound(self) -> float:
        """The policy's estimated error, with its uncertainty added."""
        return self.policy_error + self.uncertainty

    def is_solved_on_plant(self, criteria: Criteria) -> bool:
        """Whether trials on a plant show the networks at a root of the residual."""
        return self.policy_error <= criteria.policy_error and self.residual <= criteria.residual

    def shortfall(self) -> str:
        """How far the networks are from a root, in words."""
        residual = f"the held-out residual is {self.residual:.1%} of the cost"
        if self.error_bound < 1:
            return f"{residual} and the policy may be off by {self.error_bound:.1%}"
        # The estimate is of first order, so it means nothing once it is as large as the policy.
        return f"it is not shown to be near the optimum, since {residual}"

    def measures(self) -> dict[str, float]:
        """Its entries of `Result.evidence`."""
        return {
            "held_out_residual": self.residual,
            "estimated_policy_error": self.policy_error,
            "uncertainty": self.uncertainty,
            "negativity": self.negativity,
            "rising": self.rising,
            "value_gap": self.value_gap,
        }


class OptimalityTest(Check):
    """A test of optimality by trials on the plant. Subclasses write `measure`.

    The arguments are those of `OptimalityCheck`, which chooses the subclass that suits a problem.
    """

    def __init__(
        self,
        *,
        n_points: int = 150,
        correction_weights: int = 90,
        criteria: Criteria | None = None,
    ) -> None:
        self.n_points = count("n_points", n_points, least=10, most=1_000_000)
        self.correction_weights = count("correction_weights", correction_weights, most=10_000)
        self.criteria = criteria_or_default(criteria)

    @abstractmethod
    def measure(
        self, task: ProblemTask, critic: nn.Module, actor: nn.Module, x: Tensor | None = None
    ) -> Optimality:
        """How far the networks are from the optimum.

        Args:
            task: The trials spend from its budget.
            critic: On deviations.
            actor: Likewise. It gives all inputs, the disturbances included.
            x: (N, n): the deviations at which to test them. None spreads states over the region.
        """

    def unsupported(self, task: ProblemTask) -> str | None:
        return needs_plant(task)

    def __call__(
        self, task: ProblemTask, controller: Controller, critic: nn.Module, source: Source
    ) -> Finding:
        optimality = self.measure(task, critic, whole_actor(task, controller, source))
        measures = optimality.measures()
        # This test runs no rollouts that V could be compared with.
        del measures["value_gap"]
        if not optimality.is_solved_on_plant(self.criteria):
            return Finding(False, optimality.shortfall(), RICHER_NETWORKS, measures)
        if optimality.negativity > self.criteria.negativity:
            return Finding(False, NEGATIVE_CRITIC, RICHER_NETWORKS, measures)
        return Finding(True, measures=measures)

    def _with_same_numbers(self, test: type["OptimalityTest"]) -> "OptimalityTest":
        """Another test, with the numbers of this one."""
        return test(
            n_points=self.n_points,
            correction_weights=self.correction_weights,
            criteria=self.criteria,
        )

    def _points(self, task: ProblemTask, x: Tensor | None) -> Tensor:
        """The states to test at, (N, n): x, or else a grid and random states of the region."""
        if x is not None:
            return task.admissible(x)
        if is_too_large_to_correct(task):
            size = max(self.n_points, _POINTS_PER_STATE * task.n_states)
        else:
            size = max(self.n_points, correction_size(task, self.correction_weights))
        grid = task.region.points(size // 2)
        scattered = task.region.sample(size, stream(0, "held out"))
        return task.admissible(torch.cat([grid, scattered]))


# What all the tests share.


def affordable_states(task: ProblemTask, x: Tensor, seconds_each: float) -> Tensor:
    """As many of the states x as the budget covers, in a random order."""
    # The Hamiltonian's curvature has m^2 entries, and fitting them takes more states than that.
    fewest = task.n_inputs**2 + 1
    task.budget.require(fewest * seconds_each, "the verdict")
    size = int(min(len(x), task.budget.left / seconds_each))
    order = torch.randperm(len(x), generator=stream(0, "held"))
    return x[order[:size]]


def relative_to_policy(change: Tensor, task: ProblemTask, actor: nn.Module, x: Tensor) -> float:
    """The largest change of an input, (..., m), over the policy's largest input at x.

    Each input counts by what it costs, so the ratio is the same in any units.
    """
    largest_change = (change / task.natural_input()).abs().max()
    return float(largest_change) / policy_size(task, actor, x)


def policy_size(task: ProblemTask, actor: nn.Module, x: Tensor) -> float:
    """The policy's largest input at the states x, in units of the task's natural inputs."""
    inputs = task.constrain(actor(x), x) / task.natural_input()
    # The best policy is zero if the inputs do nothing, so this divisor has a floor.
    floor = torch.finfo(x.dtype).eps ** 0.5
    return float(inputs.abs().max().clamp_min(floor))


def optimality_on(
    held_out: Windows,
    task: ProblemTask,
    critic: nn.Module,
    actor: nn.Module,
    x: Tensor,
    *,
    policy_error: float,
    uncertainty: float = 0.0,
) -> Optimality:
    """The residual on held-out windows and the critic's sign at x, with a test's estimates."""
    states = held_out.states
    residual = task.equation.residual(critic, actor, held_out, task.discount)
    mu = task.constrain(actor(states), states)
    cost = held_out.integrate(task.cost(states, mu))
    usual_cost = rms(cost).clamp_min(tiny(x))

    # Under the policy, the discounted V changes by the residual less the cost.
    rises = residual - cost > _LEAST_RISE * usual_cost
    by_state = torch.column_stack([states[:, 0], residual / usual_cost])
    return Optimality(
        residual=float(rms(residual) / usual_cost),
        policy_error=policy_error,
        uncertainty=uncertainty,
        negativity=_negativity(task, critic, x),
        rising=float(rises.double().mean()),
        by_state=by_state[:: 1 + len(by_state) // _MOST_WINDOWS_SHOWN],
    )


def _negativity(task: ProblemTask, critic: nn.Module, x: Tensor) -> float:
    """How far the critic dips below zero, relative to its largest value.

    The states x may miss a narrow dip. So the eigenvalues of its curvature at the origin count as
    values too: they are its quadratic part along each principal axis, one region out.
    """
    scale = task.region.scale
    curvature = curvature_at_origin(critic, task.origin) * scale.outer(scale)
    values = torch.cat([critic(x), torch.linalg.eigvalsh(curvature.nan_to_num())])
    largest = values.abs().max().clamp_min(tiny(x))
    return max(0.0, float(-values.min() / largest))
