"""An environment in terms of the state that its observation holds."""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError
from sirl_torch.core.cost import Cost
from sirl_torch.core.region import Region, wrapped
from sirl_torch.identification.learning.observation import find_chart
from sirl_torch.identification.linear.log_models import models_of
from sirl_torch.identification.ode.collocation import Steps
from sirl_torch.identification.ode.trim import resting_input
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.candidates import Candidate, Observation
from sirl_torch.sources.adapting import adapted_to
from sirl_torch.sources.collection import Policy
from sirl_torch.sources.environment import Environment
from sirl_torch.sources.log import Log
from sirl_torch.sources.trajectories import Trajectories

FAR_ANGLE = 1.0  # radians, past which no linear controller is trusted
_DISTINCT = 0.02  # of the inputs' range: a smaller trim from afar is the model's error


class Observed:
    """It spends a tenth of the steps on finding the state. `first` are those of an earlier run."""

    def __init__(
        self, source: Environment, share: float, steps: int, first: Trajectories | None = None
    ) -> None:
        self.source, self.share, self.steps = source, share, steps
        self.problem = problem = source.problem
        self.notes: list[str] = []
        natural, limits = problem.natural_input(), problem.input_limits
        span = natural if limits is None else limits.diff(dim=-1)[:, 0] / 2
        self.span = torch.where(span.isfinite(), span, natural)
        # Where no input near zero is allowed, the search for a trim starts in the middle.
        guessed = limits is not None and not (problem.trim_given or limits.prod(-1).lt(0).all())
        if guessed and limits is not None:
            middle = problem.clip(0 * natural) + limits.sum(-1).sign() * self.span
            middle = torch.where(limits.prod(-1) < 0, 0.0, middle)
            self.problem = source.problem = problem = problem.with_trim(middle)
        # Short episodes, to see many starts.
        self.first = self._all = first = (
            first
            or source.run(
                lambda y: 0 * problem.trim[None],
                share * self.span,
                steps // 10,
                max(20, steps // 200),
            )[0]
        )
        self.chart = find_chart(first, problem)
        declared = [k for k, i in enumerate(self.chart.plain) if i in problem.region.angles]
        self.angles = declared + self.chart.angles
        if not self.chart.is_identity and ProblemTask.of(problem).local_cost.N.any():
            raise InputError("problem.N", "needs an observation that is the state; leave it out")
        if guessed or not (problem.trim_given or self.starts_far(FAR_ANGLE)):
            self._find_trim()
        self.idle_gain = span.new_zeros(problem.n_inputs, self.seen.states.shape[1])

    @property
    def seen(self) -> Trajectories:
        """All data, as deviations."""
        return self._centred(self._all)

    @property
    def episodes(self) -> list[Trajectories]:
        """Likewise, but one by one and with no cut where an angle wraps."""
        data, begins = self._deviations(self._all), self._all.first.nonzero()[1:, 0].tolist()
        parts = (part.tensor_split(begins) for part in (data.times, data.states, data.inputs))
        return [Trajectories(*own) for own in zip(*parts, strict=True) if len(own[0]) > 1]

    def _find_trim(self) -> None:
        """From the first steps, where they show that the plant does not rest under the trim."""
        problem = self.problem
        try:
            log = Log(ProblemTask.of(self.problem_over(self.seen)), self.seen)
            change, distinct = models_of(log).trim(log.task.lq_weights)
        except InputError:  # too few steps to tell
            return
        trim = problem.trim + torch.tensor(change).to(problem.trim)
        if distinct and models_of(log).derivative_fit is not None and problem.allows(trim):
            self.take_trim(trim)

    def find_trim_from_afar(self) -> None:
        """By a nonlinear model of all steps so far."""
        steps = Steps.of(self._deviations(self._all), tuple(self.angles))
        change = resting_input(steps, tuple(self.angles))
        if (change.abs() > _DISTINCT * self.span).any():
            self.take_trim(self.problem.clip(self.problem.trim + change))

    def take_trim(self, trim: Tensor) -> None:
        if not trim.equal(self.problem.trim):
            self.problem = self.source.problem = self.problem.with_trim(trim)
            shown = ", ".join(f"{value:.6g}" for value in trim)
            self.notes = [f"The trim was estimated from the first steps as [{shown}]."]

    def starts_far(self, angle: float) -> bool:
        """Whether an episode starts past this angle, or the state never nears the set point."""
        x, starts = self.seen.states, self._deviations(self.first).states[self.first.first]
        low, high = x.aminmax(dim=0)
        away = (low.clamp_min(0) - high.clamp_max(0) > 2 * (high - low)).any()
        return bool(away or (starts[:, self.angles].abs() > angle).any())

    def run(self, policy: Policy, share: float, steps: int) -> tuple[Trajectories, int]:
        """The data, and the episodes that ended in a fall. `share` is the exploration's."""
        data, falls = self._run(policy, share, steps)
        return self._centred(data), falls

    def episode(self, policy: Policy, steps: int) -> tuple[Trajectories, bool]:
        """One episode with no further exploration, and whether it ended in a fall."""
        data, falls = self._run(policy, 0.0, steps, once=True)
        return self._deviations(data), falls > 0

    def trial(self, policy: Policy, steps: int) -> tuple[list[Tensor], int]:
        """Each episode's states, with no exploration."""
        data, falls = self._run(policy, 0.0, steps)
        begins = data.first.nonzero()[1:, 0].tolist()
        return list(self._centred(data).states.tensor_split(begins)), falls

    def problem_over(self, data: Trajectories) -> Problem:
        """The problem on the state, over the user's region or else the span of the data."""
        problem, chart = self.problem, self.chart
        if chart.is_identity:
            return adapted_to(problem, data.shifted(problem.set_point, problem.trim))
        low, high = data.states.aminmax(dim=0)
        bounds = torch.stack([low.clamp_max(0), high.clamp_min(0)], -1)
        if problem.region_given:
            bounds[: len(chart.plain)] = problem.for_learners().region.bounds[chart.plain]
        turning = [i for i in self.angles if bounds[i].abs().max() > 0.9 * math.pi]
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
            dtype=problem.dtype_and_device.dtype,
            device=problem.dtype_and_device.device,
        )
        own.region_given = problem.region_given
        return own

    def handed_over(self, candidate: Candidate) -> Candidate:
        """The candidate, to be given the observation as it comes."""
        candidate = replace(candidate, notes=[*self.notes, *candidate.notes])
        if self.chart.is_identity:
            return candidate
        seen = self.chart.observation(self.seen.states) + self.problem.set_point
        problem = adapted_to(self.problem, _with_states(self.seen, seen))
        return replace(candidate, observation=Observation(problem, self.chart))

    def _run(
        self, policy: Policy, share: float, steps: int, *, once: bool = False
    ) -> tuple[Trajectories, int]:
        def acting(y: Tensor) -> Tensor:
            return policy(wrapped(self.chart(y), self.angles))

        found = self.source.run(acting, share * self.span, steps, once=once)
        self._all = self._all + found[0]
        return found

    def _deviations(self, data: Trajectories) -> Trajectories:
        data = data.shifted(-self.problem.set_point, -self.problem.trim)
        return _with_states(data, wrapped(self.chart(data.states), self.angles))

    def _centred(self, data: Trajectories) -> Trajectories:
        """An episode is cut where an angle passes half a turn."""
        data = self._deviations(data)
        wraps = (data.states[:, self.angles].diff(dim=0).abs() > math.pi).any(-1)
        data.first = data.first | torch.cat([data.first[:1], wraps])
        return data


def _with_states(data: Trajectories, states: Tensor) -> Trajectories:
    data = copy.copy(data)
    data.states = states
    return data
