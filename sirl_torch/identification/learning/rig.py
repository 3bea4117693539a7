"""The loop of episodes in a Gymnasium environment."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sirl_torch._base.errors import InputError
from sirl_torch._base.progress import deferred_interrupt
from sirl_torch._base.randomness import stream
from sirl_torch.algorithms.algorithm import FitOptions
from sirl_torch.checks.check import Check
from sirl_torch.checks.criteria import Criteria
from sirl_torch.core.region import Region
from sirl_torch.identification.learning.episodic import EpisodicLearner
from sirl_torch.identification.learning.observed import Observed
from sirl_torch.nn.presets import Networks
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run import Callback, Run
from sirl_torch.sources.random_inputs import RandomInputs
from sirl_torch.sources.trajectories import Trajectories

# An episode that does not end by itself is ended after this share of the budget, or so many steps.
_LONGEST_SHARE = 1 / 4
_MOST_STEPS = 2000


@dataclass(frozen=True)
class StoredEpisodes:
    """What an earlier run of episodes has left to go on from."""

    state: dict[str, Any]

    @classmethod
    def of(cls, resume: object, time_step: float) -> "StoredEpisodes":
        state = resume.resume_state if isinstance(resume, Result) else None
        if not state or "first" not in state:
            raise InputError("resume", "give the Result of a run of episodes, from load(folder)")
        if state["step"] != time_step:
            raise InputError("resume", f"had a time step of {state['step']} s; use the same")
        return cls(state)

    @property
    def first_steps(self) -> Trajectories:
        """Those from which that run found the state in the observation."""
        times, states, inputs, labels = self.state["first"]
        return Trajectories(times, states, inputs, episodes=labels)


def learn_by_episodes(
    rig: Observed,
    networks: Networks,
    options: FitOptions,
    *,
    stored: StoredEpisodes | None,
    trim_given: bool,
    checks: Sequence[Check],
    criteria: Criteria | None,
    callbacks: Sequence[Callback],
) -> Result:
    """Random episodes first, and then solves that alternate with trials."""
    source = rig.source
    random_inputs = RandomInputs(rig.input_span, rig.steps, stream(options.seed, "episodes"))
    if stored is None:
        problem = _problem_from_random_steps(rig, random_inputs, trim_given=trim_given)
    else:
        problem = _problem_as_stored(rig, stored)
    period = float(rig.first_steps.steps().median())
    task = ProblemTask.of(problem, period=period, budget=source.budget)
    learner = EpisodicLearner(task, networks, options, rig.steps, random_inputs, criteria)
    if stored is not None:
        learner.restore(stored.state)
        seconds = sum(episode.seconds for episode in learner.episodes)
        source.go_on_after(stored.state["steps"], seconds)

    run = Run(
        learner.actor_critic,
        callbacks,
        method=learner.method,
        seeds=[options.seed],
        checks=checks,
        criteria=criteria,
    )
    run.resumable = lambda: _resume_state(rig, learner)
    with run.started():
        if stored is None:
            for episode in rig.episodes:
                run.report_episode(learner.add(episode, fell=False))
        _alternate(run, rig, learner)
        best = learner.best()
    return run.conclude(rig.handed_over(best), [source], resume_state=_resume_state(rig, learner))


def _problem_from_random_steps(
    rig: Observed, random_inputs: RandomInputs, *, trim_given: bool
) -> Problem:
    """Where the user has not given the trim or the region, random steps must show them."""
    if not (trim_given and rig.problem.region_given):
        while rig.source.steps < random_inputs.steps:
            rig.episode(random_inputs, random_inputs.steps - rig.source.steps)
    if not trim_given:
        rig.find_trim_from_afar()
    return rig.problem_over(rig.data)


def _problem_as_stored(rig: Observed, stored: StoredEpisodes) -> Problem:
    rig.take_trim(stored.state["trim"].to(rig.input_span))
    problem = rig.problem_over(rig.data)
    region = Region(stored.state["bounds"], angles=stored.state["angles"])
    return problem.over(region.to(problem.dtype_and_device))


def _resume_state(rig: Observed, learner: EpisodicLearner) -> dict[str, Any]:
    """Its keys are part of the checkpoint format."""
    first = rig.first_steps
    region = learner.task.problem.region
    return {
        "first": [first.times, first.states, first.inputs, first.episodes],
        "step": rig.source.step,
        "steps": rig.source.steps,
        "trim": rig.problem.trim,
        "bounds": region.bounds,
        "angles": list(region.angles),
        **learner.state(),
    }


def _alternate(run: Run, rig: Observed, learner: EpisodicLearner) -> None:
    while rig.source.steps < rig.steps and not learner.done and not run.interrupted:
        if learner.due:
            run.follow(learner.improve(), learner.expected_iterations)
        if run.interrupted:
            return
        with deferred_interrupt() as pressed:
            data, fell = rig.episode(learner.act, _length_of_next_episode(rig, learner))
            if len(data) > 1:
                run.report_episode(learner.add(data, fell=fell))
        run.interrupted |= pressed.is_set()


def _length_of_next_episode(rig: Observed, learner: EpisodicLearner) -> int:
    """The most steps that it may take."""
    steps_taken = rig.source.steps
    last_step = rig.steps
    if not learner.has_solved:
        # The random episodes end with their share of the budget, but each has at least two steps.
        last_step = min(last_step, max(learner.random_inputs.steps, steps_taken + 2))
    return min(round(_LONGEST_SHARE * rig.steps), _MOST_STEPS, last_step - steps_taken)
