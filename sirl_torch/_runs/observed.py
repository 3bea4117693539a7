"""An environment in terms of the state that its observation holds."""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError
from sirl_torch._bellman.trajectories import Trajectories
from sirl_torch._models.observation import charted, find_chart
from sirl_torch._problems.costs import Cost
from sirl_torch._problems.problem import Problem
from sirl_torch._problems.region import Region
from sirl_torch._problems.task import Task
from sirl_torch._runs.candidates import Candidate, Observation
from sirl_torch._runs.prepare import adapted_to
from sirl_torch._simulation.collection import Policy
from sirl_torch._sources.environment import Environment


class Observed:
    """It spends a tenth of the steps on finding the state. `seen` holds all data, as deviations."""

    def __init__(self, source: Environment, share: float, steps: int) -> None:
        self.source, self.share, self.steps = source, share, steps
        self.problem = problem = source.problem
        natural, limits = problem.natural_input(), problem.input_limits
        span = natural if limits is None else limits.diff(dim=-1)[:, 0] / 2
        self._span = torch.where(span.isfinite(), span, natural)
        # Short episodes, to see many starts.
        first, _ = source.run(
            lambda y: 0 * problem.trim[None], share * self._span, steps // 10, max(20, steps // 200)
        )
        self.chart = find_chart(first, problem.set_point)
        if not self.chart.is_identity and Task.of(problem).local_cost.N.any():
            raise InputError("problem.N", "needs an observation that is the state; leave it out")
        self._starts, self.seen = first.states[first.first], self._centred(first)
        self.idle_gain = span.new_zeros(problem.n_inputs, self.seen.states.shape[1])

    def starts_far(self, angle: float) -> bool:
        """Whether an episode starts past this angle, or the state never nears the set point."""
        x, starts = self.seen.states, self.chart(self._starts - self.problem.set_point)
        low, high = x.aminmax(dim=0)
        away = (low.clamp_min(0) - high.clamp_max(0) > 2 * (high - low)).any()
        return bool(away or (starts[:, self.chart.angles].abs() > angle).any())

    def run(self, policy: Policy, share: float, steps: int) -> tuple[Trajectories, int]:
        """The data, and the episodes that terminated. `share` is the exploration's."""
        data, terminations = self._run(policy, share, steps)
        return self._centred(data), terminations

    def trial(self, policy: Policy, steps: int) -> tuple[list[Tensor], int]:
        """Each episode's states, with no exploration."""
        data, terminations = self._run(policy, 0.0, steps)
        begins = data.first.nonzero()[1:, 0].tolist()
        return list(self._centred(data).states.tensor_split(begins)), terminations

    def problem_over(self, data: Trajectories) -> Problem:
        """The problem on the state, over the user's region or else the span of the data."""
        problem, chart = self.problem, self.chart
        if chart.is_identity:
            return adapted_to(problem, data.shifted(problem.set_point, problem.trim))
        low, high = data.states.aminmax(dim=0)
        bounds = torch.stack([low.clamp_max(0), high.clamp_min(0)], -1)
        if problem.region_given:
            bounds[: len(chart.plain)] = problem.for_learners().region.bounds[chart.plain]
        turning = [i for i in chart.angles if bounds[i].abs().max() > 0.9 * math.pi]
        bounds[turning] = bounds.new_tensor([-math.pi, math.pi])
        own = Problem(
            None,
            Cost(lambda x: problem.cost.state_cost(chart.observation(x)), problem.cost.R),
            Region(bounds, angles=turning),
            input_limits=problem.input_limits,
            discount=problem.discount,
            trim=problem.trim,
            state_names=chart.names(problem.state_names),
            input_names=problem.input_names,
            dtype=problem.like.dtype,
            device=problem.like.device,
        )
        own.region_given = problem.region_given
        return own

    def handed_over(self, candidate: Candidate) -> Candidate:
        """The candidate, to be given the observation as it comes."""
        if self.chart.is_identity:
            return candidate
        seen = self.chart.observation(self.seen.states) + self.problem.set_point
        problem = adapted_to(self.problem, _with_states(self.seen, seen))
        return replace(candidate, observation=Observation(problem, self.chart))

    def _run(self, policy: Policy, share: float, steps: int) -> tuple[Trajectories, int]:
        found = self.source.run(lambda y: policy(self.chart(y)), share * self._span, steps)
        self.seen = self.seen + self._centred(found[0])
        return found

    def _centred(self, data: Trajectories) -> Trajectories:
        data = charted(self.chart, data, self.problem.set_point)
        return data.shifted(0 * data.states[0], -self.problem.trim)


def _with_states(data: Trajectories, states: Tensor) -> Trajectories:
    data = copy.copy(data)
    data.states = states
    return data
