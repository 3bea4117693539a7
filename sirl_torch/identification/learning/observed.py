"""An environment in terms of the state that its observation holds.

An environment gives observations, in its own units. Learning wants the state, as a deviation from
the set point. `Observed` stands between the two. It finds the chart from observation to state and
the trim, runs policies of the state, and gives all steps that were taken as data.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError
from sirl_torch.core.cost import Cost
from sirl_torch.core.region import Region, wrapped
from sirl_torch.identification.learning.observation import find_chart
from sirl_torch.identification.linear.trim import trim_of_log, trim_of_model
from sirl_torch.identification.ode.collocation import Steps
from sirl_torch.identification.ode.identifier import SparseTerms
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.candidates import Candidate, Observation
from sirl_torch.sources.adapting import adapted_to
from sirl_torch.sources.collection import Policy
from sirl_torch.sources.environment import Behaviour, Environment
from sirl_torch.sources.recording import RigEpisode, policy_data
from sirl_torch.sources.trajectories import Trajectories

# No linear controller is trusted past this angle, in radians.
FAR_ANGLE = 1.0

# Near the set point, exploration takes this share of each input's span, unless the user gives one.
_DEFAULT_AMPLITUDE = 0.1
# One step in this many is spent on finding the state.
_STEPS_PER_FIRST_STEP = 10
# Those steps are cut into about this many episodes, so that they show many starts.
_FIRST_EPISODES = 20
# No episode of them is cut to fewer steps than this.
_SHORTEST_FIRST_EPISODE = 20
# A state is far from the set point if it keeps away by this many times the width of its own range.
_FAR_RANGES = 2
# An angle that reaches this share of half a turn is taken to go all the way round.
_NEARLY_ROUND = 0.9


class Observed:
    """An environment whose policies and data are in terms of the state.

    Making one spends a tenth of the steps, on finding the state and the trim. Unless a method says
    otherwise, states and inputs are deviations from the set point and the trim.

    Args:
        source: The environment.
        input_span: (m,), of which an amplitude is a share.
        amplitude: The user's, which bounds all exploration; or None.
        steps: The budget of the whole run.
        first: The first steps of an earlier run, which are then not taken again.

    Attributes:
        problem: On the observation, with the trim so far.
        size_of_noise: (m,), the exploration's amplitude in the first steps and near the set point.
        size_of_random_inputs: (m,), the same for a rig that is learned by episodes.
        first_steps: The first steps, as the environment gave them.
        chart: The map from an observation to the state, and back.
        angles: The indices of the states that are angles.
        idle_gain: (m, n), the gain of no feedback at all.
        notes: What the result should tell of the trim.
    """

    def __init__(
        self,
        source: Environment,
        input_span: Tensor,
        amplitude: float | None,
        steps: int,
        first: Trajectories | None = None,
    ) -> None:
        self.source = source
        self.steps = steps
        self.problem = source.problem
        self.notes: list[str] = []
        self.input_span = input_span
        self.size_of_noise = (amplitude or _DEFAULT_AMPLITUDE) * input_span
        # A swing-up needs the whole range.
        self.size_of_random_inputs = (amplitude or 1.0) * input_span

        guessed_trim = _trim_inside_limits(self.problem, self.input_span)
        if guessed_trim is not None:
            self._set_trim(guessed_trim)

        self.first_steps = self._explore() if first is None else first
        self._find_state()

        trim_is_open = not self.problem.trim_given and not self.starts_far(FAR_ANGLE)
        if guessed_trim is not None or trim_is_open:
            self._find_trim_nearby()
        self.idle_gain = self.input_span.new_zeros(self.problem.n_inputs, self.data.states.shape[1])

    def _explore(self) -> Trajectories:
        """The first steps: short episodes under the trim and noise."""
        no_input = torch.zeros_like(self.problem.trim)[None]
        steps = self.steps // _STEPS_PER_FIRST_STEP
        longest_episode = max(_SHORTEST_FIRST_EPISODE, steps // _FIRST_EPISODES)
        behaviour = self.source.with_noise(lambda observation: no_input, self.size_of_noise)
        self.source.run_until(steps, behaviour, ends_at_fence=True, longest=longest_episode)
        episodes, _ = self.source.split_at(steps)
        data = policy_data(episodes)
        if data is None:
            raise InputError("gymnasium.id", "gave no whole step; check that its episodes last")
        return data.shifted(0 * self.problem.set_point, 0 * self.problem.trim)

    def _find_state(self) -> None:
        """Set `chart` and `angles` from the first steps."""
        self.chart = find_chart(self.first_steps, self.problem)
        declared_angles = [
            state
            for state, entry in enumerate(self.chart.plain)
            if entry in self.problem.region.angles
        ]
        self.angles = declared_angles + self.chart.angles
        on_circle = [entry for pair in self.chart.pairs for entry in pair]
        self.source.fence.watch(self.chart.plain, on_circle)
        if not self.chart.is_identity and ProblemTask.of(self.problem).local_cost.N.any():
            raise InputError("problem.N", "needs an observation that is the state; leave it out")

    # The data so far.

    @property
    def data(self) -> Trajectories:
        """All data. A new episode begins wherever an angle wraps."""
        return self._cut(self._observations)

    def data_of(self, episodes: Sequence[RigEpisode]) -> Trajectories | None:
        """The data of some episodes, cut as `data` is. It is None if they have no step."""
        observations = policy_data(episodes)
        return None if observations is None else self._cut(observations)

    @property
    def _observations(self) -> Trajectories:
        # A run that an earlier release stored has left no record but its first steps.
        return policy_data(self.source.episodes) or self.first_steps

    def _cut(self, observations: Trajectories) -> Trajectories:
        return _cut_at_wraps(self.deviations(observations), self.angles)

    def starts_far(self, angle: float) -> bool:
        """Whether an episode starts past this angle, or the state never nears the set point."""
        data = self.deviations(self.first_steps)
        lowest, highest = data.states.aminmax(dim=0)
        closest_approach = lowest.clamp_min(0) - highest.clamp_max(0)
        keeps_away = closest_approach > _FAR_RANGES * (highest - lowest)

        starts = data.states[data.first]
        starts_past_angle = starts[:, self.angles].abs() > angle
        return bool(keeps_away.any() or starts_past_angle.any())

    def deviations(self, observations: Trajectories) -> Trajectories:
        """Data as the environment gave them, as deviations of the state and the input."""
        data = observations.shifted(-self.problem.set_point, -self.problem.trim)
        return _with_states(data, self._state_of(data.states))

    def _state_of(self, deviation: Tensor) -> Tensor:
        """The state, (..., n), from an observation's deviation from the set point, (..., p)."""
        return wrapped(self.chart(deviation), self.angles)

    # The trim.

    def _find_trim_nearby(self) -> None:
        """Estimate the trim by a linear model of the first steps."""
        data = self._cut(self.first_steps)
        try:
            estimate = trim_of_log(self.problem_over(data), data, needs_rates=True)
        except InputError:
            # The steps are too few to tell.
            return
        if estimate.is_improvement:
            self.take_trim(estimate.trim)

    def find_trim_from_afar(self) -> None:
        """Estimate the trim by a nonlinear model of all steps so far."""
        angles = tuple(self.angles)
        steps = Steps.of(self.deviations(self._observations), angles)
        model = SparseTerms().fit_with_drift(steps, angles)
        estimate = trim_of_model(self.problem, model, steps.usual_rate, self.input_span)
        if estimate.is_improvement:
            self.take_trim(estimate.trim)

    def take_trim(self, trim: Tensor) -> None:
        """Go on with this estimate, (m,) in the environment's units, and note it if it is new."""
        if trim.equal(self.problem.trim):
            return
        self._set_trim(trim)
        shown = ", ".join(f"{value:.6g}" for value in trim)
        self.notes = [f"The trim was estimated from the first steps as [{shown}]."]

    def _set_trim(self, trim: Tensor) -> None:
        self.problem = self.problem.with_trim(trim)
        self.source.problem = self.problem

    # Running a policy of the state, until the whole run has taken `last_step` steps.

    def explore(self, policy: Policy, last_step: int) -> None:
        """Episodes under the policy plus noise."""
        behaviour = self.source.with_noise(policy, self.size_of_noise)
        self.run_until(last_step, behaviour, ends_at_fence=True)

    def run_until(
        self, last_step: int, behaviour: Behaviour, *, ends_at_fence: bool, once: bool = False
    ) -> None:
        """As the environment's `run_until`, for a behaviour that takes the state."""

        def on_observation(deviation: Tensor, may_explore: bool) -> Tensor:
            return behaviour(self._state_of(deviation), may_explore)

        self.source.run_until(last_step, on_observation, ends_at_fence=ends_at_fence, once=once)

    # From the observation's problem to the state's, and back.

    def problem_over(self, data: Trajectories) -> Problem:
        """The problem on the state, over the user's region or else the span of the data."""
        problem = self.problem
        chart = self.chart
        if chart.is_identity:
            return adapted_to(problem, data.shifted(problem.set_point, problem.trim))

        def state_cost(x: Tensor) -> Tensor:
            return problem.cost.state_cost(chart.observation(x))

        on_state = Problem(
            None,
            Cost(state_cost, problem.cost.R),
            self._region_over(data),
            input_limits=problem.input_limits,
            discount=problem.discount,
            trim=problem.trim,
            state_names=chart.names(problem.state_names),
            input_names=problem.input_names,
            dtype=problem.dtype_and_device.dtype,
            device=problem.dtype_and_device.device,
        )
        on_state.region_given = problem.region_given
        return on_state

    def _region_over(self, data: Trajectories) -> Region:
        """The span of the data and the set point, with the user's bounds where there are any."""
        lowest, highest = data.states.aminmax(dim=0)
        bounds = torch.stack([lowest.clamp_max(0), highest.clamp_min(0)], -1)
        if self.problem.region_given:
            # The state begins with the entries that it takes from the observation as they are.
            plain = self.chart.plain
            bounds[: len(plain)] = self.problem.for_learners().region.bounds[plain]

        going_round = [i for i in self.angles if bounds[i].abs().max() > _NEARLY_ROUND * math.pi]
        bounds[going_round] = bounds.new_tensor([-math.pi, math.pi])
        return Region(bounds, angles=going_round)

    def handed_over(self, candidate: Candidate) -> Candidate:
        """The candidate with the notes, and with the means to act on an observation as it comes."""
        notes = [*self.source.guard.wrappers.notes, *self.notes]
        candidate = replace(candidate, notes=[*notes, *candidate.notes])
        if self.chart.is_identity:
            return candidate
        data = self.data
        observations = self.chart.observation(data.states) + self.problem.set_point
        problem = adapted_to(self.problem, _with_states(data, observations))
        return replace(candidate, observation=Observation(problem, self.chart))


def _trim_inside_limits(problem: Problem, span: Tensor) -> Tensor | None:
    """A first guess at the trim, (m,), or None if one is given or zero will do.

    An input that cannot move to both sides of zero starts one `input_span` inside its limit that is
    nearer to zero. For finite limits, that is their middle.
    """
    limits = problem.input_limits
    if limits is None or problem.trim_given:
        return None
    surrounds_zero = limits.prod(-1) < 0
    if surrounds_zero.all():
        return None
    nearer_limit = problem.clip(torch.zeros_like(span))
    inward = limits.sum(-1).sign()
    return torch.where(surrounds_zero, 0.0, nearer_limit + inward * span)


def _cut_at_wraps(data: Trajectories, angles: list[int]) -> Trajectories:
    """The data, with a new episode wherever a wrapped angle jumps by a turn."""
    wraps = (data.states[:, angles].diff(dim=0).abs() > math.pi).any(-1)
    data = copy.copy(data)
    data.first = data.first | torch.cat([data.first[:1], wraps])
    return data


def _with_states(data: Trajectories, states: Tensor) -> Trajectories:
    data = copy.copy(data)
    data.states = states
    return data
