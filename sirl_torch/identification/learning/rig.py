"""The loop of episodes in a Gymnasium environment."""

from torch import Tensor

from sirl_torch._base.progress import Interrupted, uninterrupted
from sirl_torch._base.randomness import stream
from sirl_torch.algorithms.algorithm import FitOptions
from sirl_torch.core.region import Region
from sirl_torch.identification.learning.episodic import EpisodicLearner
from sirl_torch.identification.learning.observed import Observed
from sirl_torch.identification.learning.stored import State, StepKeeper, StoredRun
from sirl_torch.nn.presets import Networks
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.result import Result
from sirl_torch.sources.random_inputs import RandomInputs

# An episode that does not end by itself is ended after this share of the budget, or so many steps.
_LONGEST_SHARE = 1 / 4
_MOST_STEPS = 2000


def learn_by_episodes(
    rig: Observed,
    networks: Networks,
    options: FitOptions,
    keeper: StepKeeper,
    *,
    stored: StoredRun | None,
    trim_given: bool,
) -> Result:
    """Random episodes first, and then solves that alternate with trials.

    `stored` is an earlier run whose learner this one takes over.
    """
    generator = stream(options.seed, "episodes")
    random_inputs = RandomInputs(rig.size_of_random_inputs, rig.steps, generator)
    if stored is None:
        problem = _problem_from_random_steps(rig, random_inputs, trim_given=trim_given)
    else:
        problem = _problem_as_stored(rig, stored)
    period = float(rig.first_steps.steps().median())
    task = ProblemTask.of(problem, period=period, budget=rig.source.budget)
    learner = EpisodicLearner(task, networks, options, rig.steps, random_inputs, keeper.criteria)

    loop = _Loop(rig, learner, keeper)
    if stored is not None:
        loop.restore(stored.state)
    with loop.run.started():
        loop.alternate()
        best = learner.best()
    return loop.run.conclude(rig.handed_over(best), [rig.source])


def _problem_from_random_steps(
    rig: Observed, random_inputs: RandomInputs, *, trim_given: bool
) -> Problem:
    """Where the user has not given the trim or the region, random steps must show them."""

    def behaviour(x: Tensor, may_explore: bool) -> Tensor:
        u = random_inputs(x)
        return u if may_explore else 0 * u

    if not (trim_given and rig.problem.region_given):
        rig.run_until(random_inputs.steps, behaviour, ends_at_fence=True)
    if not trim_given:
        rig.find_trim_from_afar()
    return rig.problem_over(rig.data)


def _problem_as_stored(rig: Observed, stored: StoredRun) -> Problem:
    rig.take_trim(stored.state["trim"].to(rig.input_span))
    problem = rig.problem_over(rig.data)
    region = Region(stored.state["bounds"], angles=stored.state["angles"])
    return problem.over(region.to(problem.dtype_and_device))


class _Loop:
    """It runs the rig for the learner, and hands it each recorded episode once."""

    def __init__(self, rig: Observed, learner: EpisodicLearner, keeper: StepKeeper) -> None:
        self.rig = rig
        self.learner = learner
        self.run = keeper.new_run(learner.actor_critic, learner.method, self._state)
        self._n_handed_over = 0

    def alternate(self) -> None:
        """Solve whenever that is due, and run an episode, until the end or until it is stopped."""
        run, learner = self.run, self.learner
        try:
            self._hand_over()
            while self._has_steps_left() and not run.interrupted:
                if learner.due:
                    run.follow(learner.improve(), learner.expected_iterations)
                if not run.interrupted:
                    self._run_episode()
                    self._hand_over()
        except Interrupted:
            run.interrupted = True
            self._hand_over()
            if not learner.can_fit_model:
                raise
        self.rig.source.is_stopped = run.interrupted

    def _has_steps_left(self) -> bool:
        source = self.rig.source
        return source.steps + source.fewest_steps <= self.rig.steps and not self.learner.done

    def _run_episode(self) -> None:
        learner = self.learner
        self.rig.run_until(
            self._last_step_of_next_episode(),
            lambda x, may_explore: learner.act(x, exploring=may_explore),
            # A controller may have to leave the region, as for a swing, and its trial must show it.
            ends_at_fence=not learner.controllers,
            once=True,
        )

    def _last_step_of_next_episode(self) -> int:
        source, budget = self.rig.source, self.rig.steps
        last_step = min(budget, source.steps + min(round(_LONGEST_SHARE * budget), _MOST_STEPS))
        if self.learner.has_solved:
            return last_step
        # The random episodes end with their share of the budget.
        shortest = source.steps + source.fewest_steps
        return min(last_step, max(self.learner.random_inputs.steps, shortest))

    def _hand_over(self) -> None:
        """Give the learner the episodes that it has not seen, such as one that an error ended."""
        for episode in self.rig.source.episodes[self._n_handed_over :]:
            with uninterrupted():
                self._n_handed_over += 1
                self.learner.other_steps += episode.steps - episode.policy_steps
                if episode.policy_steps > 0:
                    data = self.rig.deviations(episode.data)
                    self.run.report_episode(self.learner.add(data, fell=episode.fell))

    def _state(self) -> State:
        first = self.rig.first_steps
        region = self.learner.task.problem.region
        return {
            "first": [first.times, first.states, first.inputs, first.episodes],
            "trim": self.rig.problem.trim,
            "bounds": region.bounds,
            "angles": list(region.angles),
            "handed_over": self._n_handed_over,
            **self.learner.state(),
        }

    def restore(self, state: State) -> None:
        self.learner.restore(state)
        self._n_handed_over = state.get("handed_over", 0)
