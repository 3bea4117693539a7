"""`learn` and `learn_batch`: online learning on a plant."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from sirl_torch._api.prepare import prepare
from sirl_torch._api.request import Request, Verb, check_supported
from sirl_torch._base.budget import Budget, budget_of
from sirl_torch._base.checks import check_array_size, count
from sirl_torch._base.errors import InputError, choice
from sirl_torch._base.progress import Progress
from sirl_torch._compiler.scan import ENGINES
from sirl_torch.algorithms.auto import online_route
from sirl_torch.algorithms.optimizers.optimizers import MOST_FOR_DENSE
from sirl_torch.checks.check import Check
from sirl_torch.checks.criteria import Criteria
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.excitation import of_online_run
from sirl_torch.checks.gathering import on_plant
from sirl_torch.core.exploration import Sinusoids
from sirl_torch.core.gradient import Gradient
from sirl_torch.core.integration import Solver
from sirl_torch.core.laws import Law
from sirl_torch.nn.presets import Networks
from sirl_torch.nn.storage import all_tensors
from sirl_torch.online.episodes import Episodes
from sirl_torch.online.experiment import Experiment, Member
from sirl_torch.online.replay import Replay
from sirl_torch.online.run import OnlineRun
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.games import networks as players
from sirl_torch.problems.games.networks import Selected
from sirl_torch.problems.networks import networks_to_learn
from sirl_torch.problems.optimum import Optimum
from sirl_torch.problems.problem import Problem
from sirl_torch.reporting.candidates import Candidate
from sirl_torch.reporting.history import MOST_ROWS
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run import Callback, Run
from sirl_torch.sources.signals import as_exploration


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
    verdict_duration: float | None = None,
    checks: Sequence[Check] = (),
    criteria: Criteria | None = None,
    callbacks: Sequence[Callback] = (),
    resume: Result | None = None,
) -> Result:
    """Run the plant under the actor plus exploration, and tune both networks as it runs.

    Ctrl-C ends the run early, and returns what was learned with `interrupted` set.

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
        verdict_duration: The most plant seconds that the verdict may simulate besides.
        checks: Further tests of the controller. They can only lower the verdict.
        criteria: The thresholds of the verdict.
        callbacks: They watch the run.
        resume: An earlier result with the same settings, to go on from.

    Returns:
        A `Result`.

    Examples:
        >>> sirl.learn(problem, duration=3).verdict
        'converged'
    """
    members = [Member(count("seed", seed, least=0), initial_state=initial_state)]
    if resume is not None:
        if not isinstance(resume, Result) or resume.resume_state is None:
            raise InputError(
                "resume", "give the result of an online run; a fit is simply run again"
            )
        if law is None and resume.resume_state["settings"]["law"].startswith("Gradient "):
            law = Gradient()
    options = law, exploration, window, duration, episodes, solver
    loop = build_loop(problem, networks, members, *options)
    if resume is not None:
        _take_over(loop.model, resume)
    return _learn(
        loop, problem.optimum, engine, callbacks, resume, verdict_duration, checks, criteria
    )[0]


def learn_batch(
    problem: Problem,
    *,
    seeds: Sequence[int] = (0,),
    rates: Sequence[float] | None = None,
    amplitudes: Sequence[Any] | None = None,
    initial_states: Sequence[Any] | None = None,
    networks: Networks = "quadratic",
    law: Law | None = None,
    exploration: Any = None,
    window: float | None = None,
    duration: float | None = None,
    episodes: Episodes | None = None,
    solver: Solver | None = None,
    engine: str = "auto",
    verdict_duration: float | None = None,
    checks: Sequence[Check] = (),
    criteria: Criteria | None = None,
    callbacks: Sequence[Callback] = (),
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
        networks: A preset's name, a (critic, actor) pair, or a function of (problem, seed=...) that
            makes one. They are copied.
        law: The tuning law: by default `Replay`, or `Gradient` past 3,000 weights of deep networks.
        exploration: An `Exploration`, or any function of time.
        window: The paper's T, in seconds. None is chosen for the plant.
        duration: Seconds of plant time. None suits the law.
        episodes: Restarts, parallel plants and a bound on the state.
        solver: The integration method and its steps.
        engine: "auto", "eager" or "compiled".
        verdict_duration: The most plant seconds that the verdict may simulate besides.
        checks: Further tests of the controller. They can only lower the verdict.
        criteria: The thresholds of the verdict.
        callbacks: They watch the run.

    Returns:
        A `Result` for each member.

    Examples:
        >>> results = sirl.learn_batch(problem, seeds=[0, 1], duration=1)
    """
    given = {
        "seeds": seeds,
        "rates": rates,
        "amplitudes": amplitudes,
        "initial_states": initial_states,
    }
    for key, values in given.items():
        if values is not None and not (hasattr(values, "__len__") and len(values)):
            raise InputError(key, f"got {values!r}; give a list with one entry for each member")
    lists = {key: [None] if values is None else list(values) for key, values in given.items()}
    size = max(map(len, lists.values()))
    for key, entries in lists.items():
        if len(entries) not in (1, size):
            raise InputError(key, f"has {len(entries)} entries; give 1, or {size} like the others")
    rows = zip(*(entries * (size // len(entries)) for entries in lists.values()), strict=True)
    members = [Member(count("seed", seed, least=0), *others) for seed, *others in rows]
    options = law, exploration, window, duration, episodes, solver
    loop = build_loop(problem, networks, members, *options)
    return _learn(
        loop, problem.optimum, engine, callbacks, None, verdict_duration, checks, criteria
    )


def _usual_law(model: ProblemActorCritic, members: list[Member]) -> Law:
    """Replay finds the solution, where the paper's law only tracks it. But it has no rate."""
    rated = any(member.rate is not None for member in members)
    return (
        Replay() if model.linear or not (rated or model.n_weights > MOST_FOR_DENSE) else Gradient()
    )


def build_loop(
    problem: Problem,
    networks: Networks,
    members: list[Member],
    law: Law | None,
    exploration: Any,
    window: float | None,
    duration: float | None,
    episodes: Episodes | None,
    solver: Solver | None,
    *,
    linked: bool = False,
) -> Experiment:
    for key, value, kind in (
        ("law", law, Law),
        ("episodes", episodes, Episodes),
        ("solver", solver, Solver),
    ):
        if value is not None and not isinstance(value, kind):
            raise InputError(key, f"got {value!r}; give an instance of {kind.__name__}")
    check_supported(Request.of(problem, None, Verb.LEARN, law=law))
    task = prepare(problem).task
    model = networks_to_learn(task, networks, members[0].seed, linked=linked)
    return Experiment(
        model,
        law or _usual_law(model, members),
        as_exploration(exploration, Sinusoids()),
        members,
        episodes=episodes or Episodes(),
        window=window,
        duration=duration,
        solver=solver,
    )


@torch.no_grad()
def _learn(
    loop: Experiment,
    optimum: Optimum | None,
    engine: str,
    callbacks: Sequence[Callback],
    resume: Result | None,
    verdict_duration: float | None,
    checks: Sequence[Check],
    criteria: Criteria | None,
) -> list[Result]:
    problem, model, size = loop.task.problem, loop.model, len(loop.members)
    run = Run(
        model,
        callbacks,
        method=online_route(loop.law, model).described(loop.task),
        optimum=optimum,
        seeds=[m.seed for m in loop.members],
        online=True,
        checks=checks,
        criteria=criteria,
        verdict_budget=budget_of("verdict_duration", verdict_duration),
    )
    columns = max(problem.n_states, len(run.weight_names))
    check_array_size("seeds", size * MOST_ROWS * columns, "use a smaller batch")
    online = OnlineRun(loop, model.weights().repeat(size, 1), choice("engine", engine, ENGINES))
    if resume is not None and resume.resume_state is not None:
        online.restore(resume.resume_state)
        counters, device = resume.resume_state["counters"], problem.dtype_and_device.device
        run.history.restore(resume.history, counters["history"], device)
        run.metrics.restore(resume.metrics, counters["metrics"], device)
    online.choose_engine()
    meddling = any(not type(c).__module__.startswith("sirl_torch.") for c in callbacks)

    def report(progress: Progress) -> bool:
        stop = run.report(progress)
        if meddling:
            online.engine.drop_if_stale()
        return stop

    with run.started():
        online.run(report)
        results = [_conclude(run, online, member) for member in range(size)]
    if resume is not None and run.latest is None:  # it had already ended
        results[0].resume_state = resume.resume_state
    run.finish(results)
    return results


@torch.no_grad()
def _take_over(model: ProblemActorCritic, stored: Result) -> None:
    """The frozen weights and the buffers of a stored run. The tuned ones are in its snapshot."""
    for network, source in zip((model.critic, model.actor), stored.networks, strict=True):
        tensors = all_tensors(source.network if isinstance(source, Selected) else source)
        for own in map(all_tensors, players.members(network)):
            # A game's stored actor lacks the outputs of the disturbances.
            whole = {k for k in own if k in tensors and own[k].shape == tensors[k].shape}
            cut = {"weights", "scale"} if model.task.n_disturbances else set()
            if missing := sorted((own.keys() | tensors.keys()) - whole - cut):
                raise InputError(
                    "resume", f"the stored networks differ in {missing[0]}; give the same"
                )
            for name in whole:
                own[name].copy_(tensors[name])


def _conclude(run: Run, online: OnlineRun, member: int) -> Result:
    loop, model = online.loop, run.model
    status = {name: values[member] for name, values in online.status.items()}
    networks, plants = model.networks(status["weights"]), loop.episodes.parallel
    seconds = int(status["windows"]) * loop.window
    visited = run.history.of(member)["states"]
    visited = visited[visited.isfinite().all(-1)]
    # Stages with memory were sampled once a window, and the controller keeps to that.
    period = loop.window if model.task.stages_have_memory else None
    # Each member has a budget of its own.
    task = replace(model.task, budget=Budget(run.verdict_budget.limit), stage_period=period)
    if not status["alive"] or not len(visited):
        evidence = Evidence(escaped_after=seconds)
    else:
        rate = float(online.carry["rate"][member]) if "rate" in online.carry else None
        gram = status["gram"] * loop.window / plants
        excitation = of_online_run(
            model, visited - run.problem.set_point, gram, status["explored"], rate
        )
        evidence = on_plant(task, *networks, excitation)
    if "limit_reach" in status:
        evidence = replace(evidence, learning_reach=float(status["limit_reach"]))
    return run.result(
        member,
        Candidate(networks, evidence, window=loop.window, period=period),
        plant_seconds=seconds * plants + model.task.budget.spent,
        verdict_seconds=task.budget.spent,
        peak_state=float(status["peak"].max()),
        engine=online.engine.name,
        interrupted=online.interrupted,
        visited=visited,
        resume_state=run.resume_state(member),
    )
