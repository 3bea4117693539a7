"""From an experiment to its results: run it before the callbacks, and judge what it has learned."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from sirl_torch._base.budget import Budget, budget_of
from sirl_torch._base.checks import check_array_size, positive
from sirl_torch._base.errors import InputError, choice
from sirl_torch._base.progress import Progress
from sirl_torch._compiler.scan import ENGINES
from sirl_torch.algorithms.wording import describe_method
from sirl_torch.checks.check import Check
from sirl_torch.checks.criteria import Criteria
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.excitation import Excitation, of_online_run
from sirl_torch.checks.gathering import on_plant
from sirl_torch.core.gradient import Gradient
from sirl_torch.core.laws import Law
from sirl_torch.nn.storage import all_tensors, extra_states
from sirl_torch.online.experiment import Experiment
from sirl_torch.online.law_state import learning_rates
from sirl_torch.online.run import OnlineRun, Snapshot
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.games.networks import Selected, members
from sirl_torch.problems.optimum import Optimum
from sirl_torch.problems.problem import Problem
from sirl_torch.reporting.callback import Callback
from sirl_torch.reporting.candidates import Candidate
from sirl_torch.reporting.curves import Schedule
from sirl_torch.reporting.history import MOST_ROWS
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run import Run
from sirl_torch.reporting.settings import Settings, settings_of

# A game's stored actor lacks the outputs of the disturbances, so these tensors are smaller in it.
_CUT_IN_A_GAME = {"weights", "scale"}
# These arguments of `learn_batch` have an entry for each member.
_LISTS_OF_A_BATCH = ("rates", "amplitudes", "initial_states", "laws")


@torch.no_grad()
def learn_online(
    experiment: Experiment,
    arguments: Mapping[str, object],
    *,
    optimum: Optimum | None,
    engine: str,
    metrics_interval: float | None,
    verdict_duration: float | None,
    checks: Sequence[Check],
    criteria: Criteria | None,
    callbacks: Sequence[Callback],
    resume: Result | None = None,
) -> list[Result]:
    """Run the experiment, and give a result for each member. The arguments are those of `learn`.

    The known `optimum` only serves to report errors, and all of the verb's `arguments` only to
    record the settings.
    """
    n_members = len(experiment.members)
    if metrics_interval is not None:
        metrics_interval = positive("metrics_interval", metrics_interval)
    if resume is not None:
        _copy_stored_networks(resume, experiment.networks)

    # The `Run` keeps the history and informs the callbacks, and the `OnlineRun` does the learning.
    run = Run(
        experiment.networks,
        callbacks,
        method=_method(experiment),
        optimum=optimum,
        seeds=[member.seed for member in experiment.members],
        schedule=Schedule(experiment.window, experiment.n_windows, metrics_interval),
        settings=_settings_of_members(experiment, arguments),
        checks=checks,
        criteria=criteria,
        verdict_budget=budget_of("verdict_duration", verdict_duration),
    )
    widest_series = max(experiment.task.n_states, len(run.weight_names))
    check_array_size("seeds", n_members * MOST_ROWS * widest_series, "use a smaller batch")
    snapshot = None if resume is None else snapshot_of(resume)
    online = OnlineRun(experiment, choice("engine", engine, ENGINES), snapshot)
    if resume is not None:
        _restore_history(resume, run)

    def report(progress: Progress) -> bool:
        wants_stop = run.report(progress)
        # The package's own callbacks never change the plant, the law or a basis. A user's may.
        if run.has_user_callbacks:
            online.engine.drop_if_stale()
        return wants_stop

    with run.started():
        online.run(report, is_watched=run.has_user_callbacks)
        run.metrics.end()
        results = [_result(run, online, member) for member in range(n_members)]
    # A stored run that had already ended makes no progress, and so no snapshot of its own.
    if snapshot is not None and run.latest is None:
        results[0].resume_state = snapshot
    run.finish(results)
    return results


def _settings_of_members(experiment: Experiment, arguments: Mapping[str, object]) -> list[Settings]:
    """For each member, the settings that `learn` would be given to make that run alone."""
    shared = {name: value for name, value in arguments.items() if name not in _LISTS_OF_A_BATCH}
    settings = []
    for member in experiment.members:
        with_its_law = settings_of(
            {"method": "online", **shared, "law": member.law or experiment.law}
        )
        of_member = {
            "law.rate": member.rate,
            "exploration.amplitude": member.amplitude,
            "initial_state": member.initial_state,
        }
        settings.append(with_its_law | settings_of(of_member))
    return settings


def _method(experiment: Experiment) -> str:
    law = experiment.law
    method = f"online, {type(law).__name__}: the weights are tuned while the plant runs"
    return describe_method(method, law.model_use(experiment.networks), experiment.task)


# The verdict.


def _result(run: Run, online: OnlineRun, member: int) -> Result:
    """Judge one member's last sound weights by new trials on the plant."""
    experiment = online.experiment
    status = online.status
    critic, actor = experiment.networks.networks(status.weights[member])
    seconds = int(status.windows[member]) * experiment.window
    states = run.history.of(member)["states"]
    visited = states[states.isfinite().all(-1)]

    # Each member's verdict has a budget of its own.
    task = replace(experiment.task, budget=Budget(run.verdict_budget.limit))
    if status.alive[member] and len(visited):
        evidence = on_plant(task, critic, actor, _excitation(online, member, visited))
    else:
        evidence = Evidence(escaped_after=seconds)
    evidence = replace(evidence, verb="learn")
    if status.limit_reach is not None:
        evidence = replace(evidence, learning_reach=float(status.limit_reach[member]))

    candidate = Candidate(
        (critic, actor),
        evidence,
        notes=experiment.notes,
        window=experiment.window,
        period=task.stage_period,
    )
    return run.result(
        member,
        candidate,
        plant_seconds=seconds * experiment.episodes.parallel + experiment.task.budget.spent,
        verdict_seconds=task.budget.spent,
        peak_state=float(status.peak[member].max()),
        engine=online.engine.name,
        interrupted=online.interrupted,
        visited=visited,
        resume_state=run.resume_state(member),
    )


def _excitation(online: OnlineRun, member: int, visited: Tensor) -> Excitation:
    """How well a member was excited. `visited`, (rows, n), is in the plant's own coordinates."""
    experiment = online.experiment
    rates = learning_rates(online.carry)
    rate = None if rates is None else float(rates[member])
    # The sum over windows and plants becomes the integral over time, for the mean plant.
    gram = online.status.gram[member] * experiment.window / experiment.episodes.parallel
    x = visited - experiment.task.problem.set_point
    return of_online_run(experiment.networks, x, gram, online.status.explored[member], rate)


# Resuming.


def snapshot_of(stored: object) -> Snapshot:
    """The snapshot in the result that a user gives as `resume`."""
    if not isinstance(stored, Result) or stored.resume_state is None:
        raise InputError("resume", "give the result of an online run; a fit is simply run again")
    return stored.resume_state


def law_to_resume_with(given: Law | None, stored: Result) -> Law | None:
    """The given law. Without one, a run of `Gradient` goes on with it, whatever the default is."""
    snapshot = snapshot_of(stored)
    if given is None and snapshot["settings"]["law"].startswith("Gradient "):
        return Gradient()
    return given


def problem_to_resume_with(problem: Problem, stored: Result) -> Problem:
    """The problem, with copies of its stages that hold the stored run's parameters and buffers."""
    stages = copy.deepcopy(problem.stages)
    stored_stages = stored.controller.user_stages
    names = [type(stage).__name__ for stage in stages]
    stored_names = [type(stage).__name__ for stage in stored_stages]
    if names != stored_names:
        raise InputError(
            "resume", f"the stored run has other stages, {stored_names}; give the problem the same"
        )
    for stored_stage, stage in zip(stored_stages, stages, strict=True):
        _copy_tensors(stored_stage, stage, may_differ=set())
    return problem.changed(stages=stages)


def _restore_history(stored: Result, run: Run) -> None:
    counters = snapshot_of(stored)["counters"]
    device = run.problem.dtype_and_device.device
    run.history.restore(stored.history, counters["history"], device)
    run.metrics.restore(stored.metrics, counters["metrics"], device)


def _copy_stored_networks(stored: Result, networks: ProblemActorCritic) -> None:
    """Take over the frozen weights and the buffers. The tuned weights are in the snapshot."""
    may_differ = _CUT_IN_A_GAME if networks.task.n_disturbances else set()
    for network, source in zip((networks.critic, networks.actor), stored.networks, strict=True):
        if isinstance(source, Selected):
            source = source.network
        for of_one_player in members(network):
            _copy_tensors(source, of_one_player, may_differ)


def _copy_tensors(source: nn.Module, target: nn.Module, may_differ: set[str]) -> None:
    stored = all_tensors(source)
    present = all_tensors(target)
    in_both = stored.keys() & present.keys()
    matching = {name for name in in_both if stored[name].shape == present[name].shape}
    differing = (stored.keys() | present.keys()) - matching - may_differ
    if differing:
        raise InputError("resume", f"the stored modules differ in {min(differing)}; give the same")
    for name in matching:
        present[name].copy_(stored[name])
    if stored_extras := extra_states(source):
        target.load_state_dict(copy.deepcopy(stored_extras), strict=False)
