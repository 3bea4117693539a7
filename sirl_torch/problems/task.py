"""A problem as the solvers see it."""

from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from sirl_torch._base.algebra import as_array
from sirl_torch._base.budget import Budget
from sirl_torch._base.derivatives import curvature_at_origin
from sirl_torch.control.linear.riccati import LQWeights
from sirl_torch.core.cost import Cost
from sirl_torch.core.plant import Plant
from sirl_torch.core.region import Region
from sirl_torch.problems.formulation import Formulation
from sirl_torch.problems.general_cost import GeneralCost
from sirl_torch.problems.limits import clipped
from sirl_torch.problems.problem import Problem

_SECANT = 1e-4  # of the region: the step over which the cost's cross term is measured


@dataclass(frozen=True, kw_only=True, eq=False)
class ProblemTask(Formulation):
    """Plant, region and limits are in deviations from the set point and the trim.

    `problem` is the same in the plant's own coordinates. Neither holds a known optimum. Whatever
    runs the plant spends from `budget`.
    """

    problem: Problem
    plant: Plant | None
    cost: Cost
    region: Region
    input_limits: Tensor | None
    rate_limits: Tensor | None
    state_limits: Tensor | None
    attenuation: Any
    affine: bool
    n_states: int
    n_inputs: int
    n_disturbances: int
    discount: float
    dtype_and_device: Tensor
    period: float | None = None  # for which inputs are held
    safety_filter: Any = None  # a `SafetyFilter`, where state limits call for one
    budget: Budget = field(default_factory=Budget)

    @classmethod
    def of(cls, problem: Problem, **settled: Any) -> "ProblemTask":
        centred = vars(problem.for_learners()) | {"safety_filter": None}
        shared: Any = {name: centred[name] for name in cls.__annotations__ if name in centred}
        return cls(**shared | settled, problem=problem.changed(optimum=None))

    def at_level(self, attenuation: float) -> "ProblemTask":
        """A zero-sum game at another level."""
        problem = self.problem.at_level(attenuation).changed(optimum=None)
        return replace(self, problem=problem, cost=problem.cost, attenuation=attenuation)

    def with_input_weight_scaled(self, factor: float) -> "ProblemTask":
        """With `factor` times R in the cost."""
        cost = self.cost

        def rate(x: Tensor, u: Tensor) -> Tensor:
            return cost(x, u) + (factor - 1) * cost.input_cost(u)

        return replace(self, cost=GeneralCost(rate, factor * cost.R, quadratic=cost.quadratic))

    def spending(self, share: float) -> "ProblemTask":
        """With this share of the plant time that is left."""
        return replace(self, budget=self.budget.share(share))

    @property
    def origin(self) -> Tensor:
        """The set point."""
        return self.dtype_and_device.new_zeros(self.n_states)

    def constrain(self, u: Tensor, x: Tensor) -> Tensor:
        """What reaches the plant when u is asked for at the state x."""
        u = clipped(u, self.input_limits)
        return u if self.safety_filter is None else self.safety_filter(x, u)

    def admissible(self, x: Tensor) -> Tensor:
        """Starting states, moved toward the set point as far as the safety filter needs."""
        return x if self.safety_filter is None else self.safety_filter.admissible(x)

    @property
    def local_cost(self) -> LQWeights:
        """The quadratic part of the cost near the set point."""
        cost, steps = self.cost, (_SECANT * self.region.scale).diag()
        Q = curvature_at_origin(cost.state_cost, self.origin)
        N = (cost.slope(steps) - cost.slope(-steps)) / (4 * steps.sum(1, keepdim=True))
        R = as_array(cost.curvature)
        return LQWeights(as_array(Q), R, as_array(N), self.discount, self.n_controls)

    @property
    def lq_weights(self) -> LQWeights:
        """The same for a design that sets the controls alone."""
        return self.local_cost.without_disturbances()
