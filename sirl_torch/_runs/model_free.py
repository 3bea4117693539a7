"""The rounds of a fit, each of which gives a candidate."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from sirl_torch._assessment.evidence import gain_of, on_log, on_plant
from sirl_torch._assessment.excitation import of_samples
from sirl_torch._base.errors import InputError
from sirl_torch._batch.exact import ExactSolver
from sirl_torch._batch.growth import GrowthSolver
from sirl_torch._batch.solver import FitOptions, Round
from sirl_torch._batch.superposition import SuperposingSolver, applies
from sirl_torch._linear.design import LQWeights
from sirl_torch._linear.tracking import tracking_memory
from sirl_torch._models.linear_model import fit_linear_model
from sirl_torch._models.log_models import LogModels
from sirl_torch._runs.candidates import Candidate
from sirl_torch._runs.run import Run
from sirl_torch._sources.log import Log
from sirl_torch._sources.simulator import OutOfPlantTime
from sirl_torch._sources.source import Source

_WORTHWHILE = 2e-3  # the least saving in closed-loop cost for which a deep round has helped


def model_free_candidates(
    run: Run,
    sources: Sequence[Source],
    options: FitOptions,
    models: LogModels | None,
    deep: type[GrowthSolver] = GrowthSolver,
) -> Iterator[Candidate]:
    """Unless their number is given, rounds go on for as long as they help. `survey` is of a log."""
    exact = run.model.linear and options.optimizer is None and not run.problem.curved
    kind = (SuperposingSolver if applies(run.model) else ExactSolver) if exact else deep
    solver = kind(run.model, options)
    best, linear, idle = None, None, 0
    for iterates in solver.rounds(sources):
        try:
            run.follow(iterates, solver.expected, every=1 + solver.expected // 300)
        except OutOfPlantTime:
            if best is not None:
                return
            if solver.latest is None:
                raise
        if solver.latest is None:
            raise InputError("data", "gave no window to learn from; record longer episodes")
        if linear is None and solver.local is not None:
            linear = replace(
                _candidate(run, solver.local, models), method="fit, linear", stands_in=True
            )
            yield linear
        candidate = _candidate(run, solver.latest, models)
        run.report_round(_measures(candidate, linear))
        yield candidate
        by_cost = not exact and candidate.evidence.returns is not None and not candidate.in_game
        helped = best is None or candidate.beats(best, _WORTHWHILE * by_cost)
        best, idle = (candidate, 0) if helped else (best, idle + 1)
        settled = candidate.judgement.verdict in ("converged", "under_excited")
        if run.interrupted or (not options.rounds and (settled or idle >= solver.patience)):
            return


def _measures(candidate: Candidate, linear: Candidate | None) -> dict[str, float]:
    evidence = candidate.evidence.measures()
    names = ("held_out_residual", "estimated_policy_error", "returning", "closed_loop_cost")
    measures = {name: evidence[name] for name in names if name in evidence}
    if linear is not None and (returns := linear.evidence.returns) is not None:
        measures |= {"linear_returning": returns.share, "linear_closed_loop_cost": returns.cost}
    return measures


def _candidate(run: Run, found: Round, models: LogModels | None) -> Candidate:
    budget = (run.verdict_budget - run.verdict_seconds) / 2  # the rest is for later rounds
    model, problem, source = found.model, found.model.problem, found.source
    data, weights = source.data, found.found.weights
    networks, step = model.networks(weights), float(data.steps().median())
    period, memory, notes = problem.period, None, []
    if problem.track:
        period = period or step
        local, gain = fit_linear_model(found.windows).held(period), gain_of(networks[1], problem)
        memory = tracking_memory(local, gain, LQWeights.of(problem), measured=True)
    excitation = of_samples(model, weights, found.windows, data.states, data.inputs)
    if isinstance(source, Log) and found.sample is not None and models is not None:
        scatter = None if found.estimate is None else model.actor_matrix(found.estimate.scatter)
        evidence = on_log(
            source, models, networks, excitation, found.sample, scatter, memory, budget
        )
    else:
        evidence = on_plant(problem, *networks, excitation, memory, budget)
    run.verdict_seconds += evidence.seconds
    if found.estimate is not None and found.estimate.instrumented:
        notes.append("Instrumental variables were used against the noise in the states.")
    if found.found.discount != problem.discount and not run.interrupted:
        notes.append("Continuation found no stabilising solution at the problem's discount.")
        if evidence.from_log:
            evidence = evidence.failing("no stabilising solution fits the log")
    window = step * (found.sample.length if found.sample else data.steps_per_window or 1)
    return Candidate(
        networks, evidence, found.method, notes=notes, window=window, period=period, memory=memory
    )
