"""A user's problem as the learners see it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from torch import Tensor, nn

from sirl_torch._base.algebra import as_array
from sirl_torch._base.budget import Budget
from sirl_torch._base.derivatives import curvature_at_origin
from sirl_torch.control.controller import Controller
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.control.linear.riccati import LQWeights
from sirl_torch.control.safety_filter import SafetyFilter
from sirl_torch.control.stage import Constraint, Pipeline, Signals, Stage
from sirl_torch.control.stages import LastInput, input_stages
from sirl_torch.core.equation import BellmanEquation
from sirl_torch.core.task import Task
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.formulation import Formulation
from sirl_torch.problems.games.kinds import NashGame, ZeroSumGame
from sirl_torch.problems.games.networks import members, selected
from sirl_torch.problems.general_cost import GeneralCost
from sirl_torch.problems.kind import Kind
from sirl_torch.problems.nonaffine.advantage import NonAffine
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.sampled.timing import HeldEquation

# The cost's cross term is measured over a step of this share of the region.
_SECANT_STEP = 1e-4


@dataclass(frozen=True, kw_only=True, eq=False)
class ProblemTask(Task, Formulation):
    """The core's `Task`, with all else that a `Problem` may say. Algorithms and checks get one.

    Plant, region and limits are in deviations from the set point and the trim.

    Attributes:
        problem: The same in the plant's own coordinates. It holds no known optimum either.
        period: Seconds for which the policy that is learned holds its input, or None.
        safety_filter: Where state limits call for one.
        stages: The user's own.
        stage_period: Seconds between the samples of stages with memory, where there is no `period`.
        budget: Whatever runs the plant spends its seconds here.

    Examples:
        >>> task = sirl.ProblemTask.of(problem)
        >>> x = task.region.sample(10, torch.Generator().manual_seed(0))
        >>> task.cost(x, x.new_zeros(10, task.n_inputs)).shape
        torch.Size([10])
    """

    problem: Problem
    input_limits: Tensor | None
    rate_limits: Tensor | None
    state_limits: Tensor | None
    attenuation: Any
    affine: bool
    n_disturbances: int
    exogenous: tuple[int, ...] = ()
    period: float | None = None
    safety_filter: SafetyFilter | None = None
    stages: tuple[Stage, ...] = ()
    stage_period: float | None = None
    budget: Budget = field(default_factory=Budget)

    @classmethod
    def of(
        cls, problem: Problem, *, period: float | None = None, budget: Budget | None = None
    ) -> "ProblemTask":
        """The task of a problem as it stands. `prepare` also settles its trim and safety filter."""
        centred = problem.for_learners()
        return cls(
            centred.plant,
            centred.cost,
            centred.region,
            centred.discount,
            centred.advantage,
            problem=problem.changed(optimum=None),
            input_limits=centred.input_limits,
            rate_limits=centred.rate_limits,
            state_limits=centred.state_limits,
            attenuation=centred.attenuation,
            affine=centred.affine,
            n_disturbances=centred.n_disturbances,
            exogenous=centred.exogenous,
            period=period,
            stages=centred.stages,
            budget=budget or Budget(),
        )

    # The kind of problem gives the equation and the networks.

    @property
    def kind(self) -> Kind:
        """The one place that tells the kinds of problem apart."""
        if self.n_players > 1:
            return NashGame()
        if self.attenuation is not None:
            return ZeroSumGame()
        if not self.input_affine and self.advantage is None:
            return NonAffine()
        return Kind()

    @property
    def equation(self) -> BellmanEquation:
        kind = self.kind
        cost, advantage = kind.cost_and_advantage(self)
        if self.period is None:
            return BellmanEquation(cost, advantage)
        # A measured advantage already holds what the hold adds to it.
        return HeldEquation(cost, advantage, self.period, not kind.advantage_is_measured)

    def actor_critic(self, critic: nn.Module, actor: nn.Module) -> ProblemActorCritic:
        """These networks as functions of one vector of weights, for this task."""
        return self.kind.actor_critic(self, critic, actor)

    @property
    def local_cost(self) -> LQWeights:
        """The quadratic part of the cost near the set point."""
        Q = curvature_at_origin(self.cost.state_cost, self.origin)
        steps = (_SECANT_STEP * self.region.scale).diag()
        # The cost's gradient in u is 2 N'x, and this is its central difference in x.
        N = (self.cost.slope(steps) - self.cost.slope(-steps)) / (4 * steps.sum(1, keepdim=True))
        R = self.cost.curvature
        return LQWeights(as_array(Q), as_array(R), as_array(N), self.discount, self.n_controls)

    @property
    def lq_weights(self) -> LQWeights:
        """The same for a design that sets the controls alone, and no disturbance."""
        return self.local_cost.without_disturbances()

    # Learning applies its inputs through the same stages as the controller.

    @cached_property
    def pipeline(self) -> Pipeline:
        """The stages between a wanted input and the plant.

        Rate limits are not among them, since an episode starts with no input to change from.
        """
        stages = input_stages(self.stages, self.input_limits, self.safety_filter)
        return Pipeline({"last_input": LastInput(self.n_inputs), **stages})

    @cached_property
    def _constraints(self) -> list[Constraint]:
        built_in = input_stages((), self.input_limits, self.safety_filter)
        return [stage for stage in built_in.values() if isinstance(stage, Constraint)]

    @property
    def stages_have_memory(self) -> bool:
        """Whether inputs must be sampled and held, and so be applied by `apply_sample`."""
        return any(stage.has_memory for stage in self.stages)

    def constrain(self, u: Tensor, x: Tensor) -> Tensor:
        """u after the input limits and the safety filter, at the state x."""
        for constraint in self._constraints:
            u = constraint.project(u, x)
        return u

    def apply(self, u: Tensor, x: Tensor) -> Tensor:
        """u after all stages that have no memory, at the state x."""
        if not self.stages:
            return self.constrain(u, x)
        return self.pipeline(Signals(self.region.wrap(x), u)).u

    def apply_sample(self, u: Tensor, x: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """u after all stages, to be held until the next sample; and the stages' next memory."""
        if not self.stages_have_memory:
            return self.apply(u, x), memory
        signals = Signals(self.region.wrap(x), u, period=self.period or self.stage_period)
        signals, memory = self.pipeline.step(signals, memory)
        return signals.u, memory

    def first_memory(self, x: Tensor) -> Tensor:
        """The memory with which `apply_sample` starts an episode from each of the states x."""
        return x.new_zeros(*x.shape[:-1], self.pipeline.memory_size)

    def admissible(self, x: Tensor) -> Tensor:
        """Starting states, moved toward the set point as far as the safety filter needs."""
        if self.safety_filter is None:
            return x
        return self.safety_filter.admissible(x)

    def controller(
        self,
        actor: Callable[[Tensor], Tensor],
        memory: LinearMemory | None = None,
        *,
        period: float | None = None,
        estimates: bool = False,
        with_disturbances: bool = False,
    ) -> Controller:
        """The controller around an actor of this task, in the plant's own coordinates.

        Args:
            actor: It gives all inputs, the disturbances included.
            memory: The matrices of an observer or of integral action.
            period: By default the task's.
            estimates: Whether the actor acts on a state that `memory` estimates.
            with_disturbances: Whether the controller also gives the actor's disturbances.
        """
        n_outputs = self.n_inputs if with_disturbances else self.n_controls
        policy = members(actor)[0]
        if n_outputs < self.n_inputs:
            policy = selected(policy, range(n_outputs))
        return Controller(
            policy,
            self.problem.set_point,
            self.problem.trim[:n_outputs],
            limits=_unless_infinite(self.problem.input_limits, n_outputs),
            rate_limits=self.problem.rate_limits,
            angles=self.region.angles,
            memory=None if memory is None else memory.for_first_inputs(n_outputs),
            estimates=estimates,
            safety_filter=self.safety_filter,
            period=period or self.period or self.stage_period,
            stages=self.stages,
        )

    # Variants of the task.

    def changed(self, **fields: Any) -> Self:
        return replace(self, **fields)

    def spending(self, share: float) -> "ProblemTask":
        """The task with this share of the plant time that is left."""
        return replace(self, budget=self.budget.share(share))

    def at_level(self, attenuation: float) -> "ProblemTask":
        """A zero-sum game at another level."""
        problem = self.problem.at_level(attenuation).changed(optimum=None)
        return replace(self, problem=problem, cost=problem.cost, attenuation=attenuation)

    def with_input_weight_scaled(self, factor: float) -> "ProblemTask":
        """The task with `factor` times R in its cost."""
        cost = self.cost

        def scaled_cost(x: Tensor, u: Tensor) -> Tensor:
            return cost(x, u) + (factor - 1) * cost.input_cost(u)

        R = factor * cost.R
        return replace(self, cost=GeneralCost(scaled_cost, R, quadratic=cost.quadratic))


def _unless_infinite(limits: Tensor | None, n_inputs: int) -> Tensor | None:
    """The limits of the first inputs, or None if they limit nothing."""
    if limits is None:
        return None
    limits = limits[:n_inputs]
    if not limits.is_meta and limits.isinf().all():
        return None
    return limits
