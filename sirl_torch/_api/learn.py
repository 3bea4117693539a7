"""`learn` and `learn_batch`: online learning on a plant. `sirl_torch.online` says how they run."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from sirl_torch._api.prepare import prepare
from sirl_torch._api.request import Request, Verb, check_supported
from sirl_torch._base.checks import count
from sirl_torch._base.errors import InputError
from sirl_torch._base.inference import outside_inference_mode
from sirl_torch.checks.check import Check
from sirl_torch.checks.criteria import Criteria
from sirl_torch.core.exploration import Sinusoids
from sirl_torch.core.integration import Solver
from sirl_torch.core.laws import Law
from sirl_torch.nn.presets import Networks
from sirl_torch.online.episodes import Episodes
from sirl_torch.online.experiment import Experiment
from sirl_torch.online.learning import (
    law_to_resume_with,
    learn_online,
    problem_to_resume_with,
    snapshot_of,
)
from sirl_torch.online.settings import Member, batch_members, default_law
from sirl_torch.problems.networks import networks_to_learn
from sirl_torch.problems.optimum import current_optimum
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.callback import Callback
from sirl_torch.reporting.progress_bar import with_progress
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.resuming import Facts, limits_as_fact, refuse_another_problem
from sirl_torch.sources.signals import as_exploration


@outside_inference_mode()
def learn(
    problem: Problem,
    *,
    networks: Networks = "quadratic",
    law: Law | None = None,
    exploration: Any = None,
    window: float | None = None,
    duration: float | None = None,
    initial_state: Any = None,
    episodes: Episodes | None = None,
    solver: Solver | None = None,
    seed: int = 0,
    engine: str = "auto",
    metrics_interval: float | None = None,
    verdict_duration: float | None = None,
    checks: Sequence[Check] = (),
    criteria: Criteria | None = None,
    callbacks: Sequence[Callback] = (),
    progress: bool = True,
    resume: Result | None = None,
) -> Result:
    """Run the plant under the actor plus exploration, and tune both networks as it runs.

    Ctrl-C ends the run early, and returns what was learned with `interrupted` set.

    If the problem has a stage with memory, the stages run once a window, and the input is held in
    between. The result's `period` is then the window.

    Args:
        problem: The problem.
        networks: A preset's name, a (critic, actor) pair, or a function of (problem, seed=...) that
            makes one. They are copied.
        law: The tuning law: by default `Replay`, or `Gradient` past 3,000 weights of deep networks.
        exploration: An `Exploration`, or any function of time.
        window: The paper's T, in seconds. None is chosen for the plant.
        duration: Seconds of plant time. None suits the law.
        initial_state: (n,), or (plants, n). By default the set point, or random with restarts.
        episodes: Restarts, parallel plants and a bound on the state.
        solver: The integration method and its steps.
        seed: Fixes every random draw.
        engine: "auto", "eager" or "compiled".
        metrics_interval: Seconds of plant time between the rows of `result.metrics`, which begin at
            t = 0. None is every window at first, and widens to every 40th.
        verdict_duration: The most plant seconds that the verdict may simulate besides.
        checks: Further tests of the controller. They can only lower the verdict.
        criteria: The thresholds of the verdict.
        callbacks: They watch the run.
        progress: Whether to show it: as a bar on a terminal or in a notebook, and as a line now and
            then in a log.
        resume: An earlier result of `learn` with the same problem and settings, to go on from.

    Returns:
        A `Result`.

    Examples:
        >>> sirl.learn(problem, duration=3).verdict
        'converged'
    """
    arguments = dict(locals())
    member = Member(count("seed", seed, least=0), initial_state=initial_state)
    if resume is not None:
        _refuse_run_on_rig(resume)
        law = law_to_resume_with(law, resume)
        problem = problem_to_resume_with(problem, resume)
    experiment = make_experiment(
        problem,
        [member],
        networks=networks,
        law=law,
        exploration=exploration,
        window=window,
        duration=duration,
        episodes=episodes,
        solver=solver,
        stored_window=None if resume is None else snapshot_of(resume)["settings"]["window"],
    )
    if resume is not None:
        refuse_another_problem("resume", _stored_facts(resume), experiment.task.problem)
    (result,) = learn_online(
        experiment,
        arguments,
        optimum=current_optimum(problem),
        engine=engine,
        metrics_interval=metrics_interval,
        verdict_duration=verdict_duration,
        checks=checks,
        criteria=criteria,
        callbacks=with_progress(callbacks, progress),
        resume=resume,
    )
    return result


@outside_inference_mode()
def learn_batch(
    problem: Problem,
    *,
    seeds: Sequence[int] = (0,),
    rates: Sequence[float] | None = None,
    amplitudes: Sequence[Any] | None = None,
    initial_states: Sequence[Any] | None = None,
    laws: Sequence[Law] | None = None,
    networks: Networks = "quadratic",
    law: Law | None = None,
    exploration: Any = None,
    window: float | None = None,
    duration: float | None = None,
    episodes: Episodes | None = None,
    solver: Solver | None = None,
    engine: str = "auto",
    metrics_interval: float | None = None,
    verdict_duration: float | None = None,
    checks: Sequence[Check] = (),
    criteria: Criteria | None = None,
    callbacks: Sequence[Callback] = (),
    progress: bool = True,
) -> list[Result]:
    """Many runs of `learn` in one integration, each with its own result.

    Member i takes entry i of each list; a list of one entry serves all members. They share the
    networks' first weights, which a preset draws from the first seed.

    Args:
        problem: The problem.
        seeds: One for each member.
        rates: Of the law.
        amplitudes: Of the exploration.
        initial_states: Each (n,).
        laws: In place of `law`: of one class, and with any of its parameters varied.
        networks: A preset's name, a (critic, actor) pair, or a function of (problem, seed=...) that
            makes one. They are copied.
        law: The tuning law: by default `Replay`, or `Gradient` past 3,000 weights of deep networks.
        exploration: An `Exploration`, or any function of time.
        window: The paper's T, in seconds. None is chosen for the plant.
        duration: Seconds of plant time. None suits the law.
        episodes: Restarts, parallel plants and a bound on the state.
        solver: The integration method and its steps.
        engine: "auto", "eager" or "compiled".
        metrics_interval: Seconds of plant time between the rows of `result.metrics`, which begin at
            t = 0. None is every window at first, and widens to every 40th.
        verdict_duration: The most plant seconds that the verdict may simulate besides.
        checks: Further tests of the controller. They can only lower the verdict.
        criteria: The thresholds of the verdict.
        callbacks: They watch the run.
        progress: Whether to show it: as a bar on a terminal or in a notebook, and as a line now and
            then in a log.

    Returns:
        A `Result` for each member.

    Examples:
        >>> results = sirl.learn_batch(problem, seeds=[0, 1], duration=1)
    """
    arguments = dict(locals())
    members = batch_members(seeds, rates, amplitudes, initial_states, laws)
    if laws is not None:
        if law is not None:
            raise InputError("law", "has no effect beside laws; leave it out")
        for each in laws:
            if not isinstance(each, Law):
                raise InputError("laws", f"got {each!r}; give instances of Law")
        law = laws[0]
    experiment = make_experiment(
        problem,
        members,
        networks=networks,
        law=law,
        exploration=exploration,
        window=window,
        duration=duration,
        episodes=episodes,
        solver=solver,
    )
    return learn_online(
        experiment,
        arguments,
        optimum=current_optimum(problem),
        engine=engine,
        metrics_interval=metrics_interval,
        verdict_duration=verdict_duration,
        checks=checks,
        criteria=criteria,
        callbacks=with_progress(callbacks, progress),
    )


def make_experiment(
    problem: Problem,
    members: Sequence[Member],
    *,
    networks: Networks,
    law: Law | None,
    exploration: Any,
    window: float | None,
    duration: float | None,
    episodes: Episodes | None,
    solver: Solver | None,
    linked: bool = False,
    stored_window: float | None = None,
) -> Experiment:
    """The experiment that the arguments of `learn` describe, once they are checked.

    It tunes copies of the networks. Gradients flow from `linked` copies back to the originals.
    """
    _check_type("law", law, Law)
    _check_type("episodes", episodes, Episodes)
    _check_type("solver", solver, Solver)
    check_supported(Request.of(problem, None, Verb.LEARN, law=law))
    task = prepare(problem).task
    actor_critic = networks_to_learn(task, networks, members[0].seed, linked=linked)
    return Experiment(
        actor_critic,
        law or default_law(actor_critic, members),
        as_exploration(exploration, Sinusoids()),
        members,
        episodes=episodes or Episodes(),
        window=window,
        duration=duration,
        solver=solver,
        held_for=partial(_held_task, problem, task),
        stored_window=stored_window,
    )


def _refuse_run_on_rig(resume: Result) -> None:
    if "settings" not in snapshot_of(resume):
        raise InputError("resume", "is a run on a rig; resume it with learn_environment")


def _stored_facts(resume: Result) -> Facts:
    """What a stored run knows of its problem. In earlier releases, that is in its controller."""
    snapshot = snapshot_of(resume)
    if "problem" in snapshot:
        return snapshot["problem"]
    n_inputs = len(resume.input_names)
    return {
        "states": len(resume.state_names),
        "inputs": n_inputs,
        "set_point": resume.set_point.tolist(),
        "trim": resume.trim.tolist(),
        "input_limits": limits_as_fact(resume.controller.limits, n_inputs),
    }


def _held_task(problem: Problem, task: ProblemTask, period: float) -> ProblemTask:
    """The problem's task, where stages with memory hold each input for `period` seconds."""
    task = task.changed(stage_period=period)
    if task.safety_filter is None:
        return task
    # A filter that was designed to act at every instant would let a held input pass the limits.
    sampled = prepare(problem, period=period, budget=task.budget).task
    return task.changed(safety_filter=sampled.safety_filter)


def _check_type(key: str, value: object, expected: type) -> None:
    if value is not None and not isinstance(value, expected):
        raise InputError(key, f"got {value!r}; give an instance of {expected.__name__}")
