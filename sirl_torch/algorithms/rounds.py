"""The rounds of a fit, each of which gives a candidate."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from torch import nn

from sirl_torch._base.budget import Budget
from sirl_torch._base.errors import TrialFailed
from sirl_torch.algorithms.algorithm import BatchSolver, Round
from sirl_torch.algorithms.local import local_solution
from sirl_torch.checks.excitation import of_samples
from sirl_torch.checks.gathering import gain_of, on_log, on_plant
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.control.linear.model import LinearModel
from sirl_torch.control.linear.tracking import tracking_memory
from sirl_torch.identification.linear.windows import fit_linear_model
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.candidates import Candidate
from sirl_torch.reporting.run import Run
from sirl_torch.sources.log import Log
from sirl_torch.sources.source import Source

Assess = Callable[[Run, Round], Candidate]


def model_free_candidates(
    run: Run, solver: BatchSolver, sources: Sequence[Source], assess: Assess
) -> list[Candidate]:
    """The rounds' own. Where a basis is too poor for the region, the local solution competes."""
    found, task = list(_of_rounds(run, solver, sources, assess)), solver.task
    verdicts = {candidate.judgement.verdict for candidate in found}
    # Under a hold, the misfit also spoils the curvature that is fitted with the weights.
    poor = {"not_stabilizing", *["suboptimal"] * (task.period is not None)}
    wanted = found and verdicts <= poor and solver.local is None and solver.options.continuation
    if wanted and sources[-1].restarts and not (task.is_game or run.interrupted):
        with contextlib.suppress(TrialFailed):
            if local := local_solution(task, sources[-1], solver.options):
                found.append(replace(assess(run, local), stands_in=True))
    return found


def _of_rounds(
    run: Run, solver: BatchSolver, sources: Sequence[Source], assess: Assess
) -> Iterator[Candidate]:
    """Unless their number is given, rounds go on for as long as they help."""
    best, linear, idle = None, None, 0
    for iterates in solver.rounds(sources):
        try:
            run.follow(iterates, solver.expected, every=1 + solver.expected // 300)
        except TrialFailed:
            if best is not None:
                return
            if solver.latest is None:
                raise
        if solver.latest is None:
            return
        if linear is None and solver.local is not None:
            linear = replace(assess(run, solver.local), stands_in=True)
            yield linear
        candidate = assess(run, solver.latest)
        run.report_round(_measures(candidate, linear))
        yield candidate
        by_cost = candidate.evidence.returns is not None and not candidate.in_game
        helped = best is None or candidate.beats(best, solver.worthwhile * by_cost)
        best, idle = (candidate, 0) if helped else (best, idle + 1)
        settled = candidate.judgement.verdict in ("converged", "under_excited")
        if run.interrupted or (not solver.options.rounds and (settled or idle >= solver.patience)):
            return


def _measures(candidate: Candidate, linear: Candidate | None) -> dict[str, float]:
    evidence = candidate.evidence.measures()
    names = ("held_out_residual", "estimated_policy_error", "returning", "closed_loop_cost")
    measures = {name: evidence[name] for name in names if name in evidence}
    if linear is not None and (returns := linear.evidence.returns) is not None:
        measures |= {"linear_returning": returns.share, "linear_closed_loop_cost": returns.cost}
    return measures


def candidate_of(run: Run, found: Round, budget: Budget | None = None) -> Candidate:
    """Its trials spend from `budget`, or else from the run's for the verdict."""
    model, source, weights = found.model, found.source, found.found.weights
    # The other half is for later rounds.
    task = replace(model.task, budget=budget or run.verdict_budget.share(0.5))
    data, networks, notes = source.data, model.networks(weights), []
    period, memory, step = task.period, None, float(data.steps().median())
    if task.problem.track:
        period = period or step
        memory = integral_action(task, fit_linear_model(found.windows), networks[1], period)
    excitation = of_samples(model, weights, found.windows, data.states, data.inputs)
    if isinstance(source, Log) and found.sample is not None:
        scatter = None if found.estimate is None else model.actor_matrix(found.estimate.scatter)
        evidence = on_log(task, source, networks, excitation, found.sample, scatter, memory)
    else:
        evidence = on_plant(task, *networks, excitation, memory)
    if not task.region.bounds.equal(run.model.task.region.bounds):
        notes.append("The plant is linear, and a fitted model of it set the states' scales.")
    if found.estimate is not None and found.estimate.instrumented:
        notes.append("Instrumental variables were used against the noise in the states.")
    if found.found.discount != task.discount and not run.interrupted:
        notes.append("Continuation found no stabilising solution at the problem's discount.")
        if evidence.from_log:
            evidence = evidence.failing("no stabilising solution fits the log")
    window = step * (found.sample.length if found.sample else data.steps_per_window or 1)
    return Candidate(networks, evidence, notes=notes, window=window, period=period, memory=memory)


def integral_action(
    task: ProblemTask, model: LinearModel, actor: nn.Module, period: float
) -> LinearMemory:
    return tracking_memory(model.held(period), gain_of(actor, task), task.lq_weights, measured=True)
