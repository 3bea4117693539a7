"""The loop of episodes in an environment."""

from collections.abc import Sequence
from typing import Any

from sirl_torch._base.errors import InputError
from sirl_torch._base.progress import deferred_interrupt
from sirl_torch._base.randomness import stream
from sirl_torch.algorithms.algorithm import FitOptions
from sirl_torch.core.region import Region
from sirl_torch.identification.learning.episodic import EpisodicLearner, for_rig
from sirl_torch.identification.learning.observed import Observed
from sirl_torch.nn.presets import Networks
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run import Callback, Run
from sirl_torch.sources.random_inputs import RandomInputs
from sirl_torch.sources.trajectories import Trajectories

_LONGEST, _MOST_STEPS = 1 / 4, 2000  # of the budget, for an episode that does not end by itself


def stored_episodes(resume: Any, step: float) -> tuple[dict[str, Any], Trajectories]:
    """What a result holds to go on from, and the first steps of its run."""
    stored = resume.resume_state if isinstance(resume, Result) else None
    if not stored or "first" not in stored:
        raise InputError("resume", "give the Result of a run of episodes, from load(folder)")
    if stored["step"] != step:
        raise InputError("resume", f"had a time step of {stored['step']} s; use the same")
    times, states, inputs, labels = stored["first"]
    return stored, Trajectories(times, states, inputs, episodes=labels)


def by_episodes(
    world: Observed,
    networks: Networks,
    options: FitOptions,
    callbacks: Sequence[Callback],
    stored: dict[str, Any] | None,
    *,
    trim_given: bool,
) -> Result:
    source, first = world.source, world.first
    random = RandomInputs(world.span, world.steps, stream(options.seed, "episodes"))
    if stored is not None:
        world.take_trim(stored["trim"].to(world.span))
    elif not (trim_given and world.problem.region_given):  # the random steps must show them
        while source.steps < random.steps:
            world.episode(random, random.steps - source.steps)
        if not trim_given:
            world.find_trim_from_afar()
    problem = world.problem_over(world.seen)
    if stored is not None:
        problem = problem.over(
            Region(stored["bounds"], angles=stored["angles"]).to(problem.dtype_and_device)
        )
    period = float(first.steps().median())
    model, route = for_rig(
        ProblemTask.of(problem, period=period, budget=source.budget), networks, options
    )
    learner = EpisodicLearner(model, route, options, world.steps, random)
    run = Run(model, callbacks, method=route.described(model.task), seeds=[options.seed])
    run.resumable = lambda: {
        "first": [first.times, first.states, first.inputs, first.episodes],
        "step": source.step,
        "steps": source.steps,
        "trim": world.problem.trim,
        "bounds": problem.region.bounds,
        "angles": list(problem.region.angles),
        **learner.state(),
    }
    if stored is not None:
        learner.restore(stored)
        source.go_on_after(stored["steps"], sum(data.seconds for data in learner.episodes))
    with run.started():
        for data in world.episodes if stored is None else ():
            run.report_episode(learner.add(data, fell=False))
        _alternate(run, world, learner)
        best = learner.best()
    return run.conclude(world.handed_over(best), [source], resume_state=run.resumable())


def _alternate(run: Run, world: Observed, learner: EpisodicLearner) -> None:
    source, longest = world.source, min(round(_LONGEST * world.steps), _MOST_STEPS)
    while source.steps < world.steps and not (learner.done or run.interrupted):
        if learner.due:
            run.follow(learner.improve(), learner.solver.expected)
        if run.interrupted:
            return
        end = world.steps if learner.solved_at else max(learner.random.steps, source.steps + 2)
        with deferred_interrupt() as pressed:
            data, fell = world.episode(
                learner.act, min(longest, min(end, world.steps) - source.steps)
            )
            if len(data) > 1:
                run.report_episode(learner.add(data, fell=fell))
        run.interrupted |= pressed.is_set()
