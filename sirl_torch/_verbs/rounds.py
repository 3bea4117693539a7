"""The rounds of a fit, each of which gives a candidate."""

from collections.abc import Iterator, Sequence

from sirl_torch._assessment.evidence import gain_of, on_log, on_plant
from sirl_torch._assessment.excitation import of_samples
from sirl_torch._base.errors import InputError
from sirl_torch._batch.rounds import BatchFit, FitOptions
from sirl_torch._identification.design import Weights
from sirl_torch._identification.linear_model import fit_linear_model
from sirl_torch._identification.survey import Survey
from sirl_torch._identification.tracking import tracking_memory
from sirl_torch._sources.log import Log
from sirl_torch._sources.simulator import OutOfPlantTime
from sirl_torch._sources.source import Source
from sirl_torch._verbs.candidates import Candidate
from sirl_torch._verbs.run import Run

_MOST_AUTOMATIC_ROUNDS = 3


def learned(
    run: Run, sources: Sequence[Source], options: FitOptions, survey: Survey | None
) -> Iterator[Candidate]:
    """The first round takes the first source, and the others the last. `survey` is of a log."""
    batch, before, notes = BatchFit(run.model, options), None, list[str]()
    for number in range(options.rounds or _MOST_AUTOMATIC_ROUNDS):
        source = sources[-1 if number else 0]
        try:
            iterates = batch.round(source)
        except OutOfPlantTime:
            if number:
                return
            raise
        expected = 0 if batch.exact else batch.optimizer.iterations
        run.follow(iterates, expected, every=1 + expected // 300)
        candidate = _candidate(batch, source, survey, notes, interrupted=run.interrupted)
        yield candidate
        verdict, helped = candidate.judgement.verdict, not before or candidate.rank < before.rank
        if run.interrupted:
            return
        if verdict == "not_stabilizing" and not batch.exact and not number:
            if batch.start_elsewhere():
                notes = ["Continuation failed; the fit began at the LQR of a fitted linear model."]
            if notes or source.restarts:
                continue
        settled = verdict in ("converged", "under_excited") or not helped or not source.restarts
        if settled and not options.rounds:
            return
        before = candidate


def _candidate(
    batch: BatchFit, source: Source, survey: Survey | None, notes: list[str], *, interrupted: bool
) -> Candidate:
    data, problem = source.data, batch.problem
    networks, notes = batch.model.networks(batch.latest.weights), list(notes)
    if batch.windows is None:
        raise InputError("data", "gave no window to learn from; record longer episodes")
    period, memory, steps = problem.period, None, data.steps_per_window or 1
    if problem.track:
        period = period or float(data.steps().median())
        local, gain = fit_linear_model(batch.windows).held(period), gain_of(networks[1], problem)
        memory = tracking_memory(local, gain, Weights.of(problem), measured=True)
    model, weights = batch.model, batch.latest.weights
    excitation = of_samples(model, weights, batch.windows, data.states, data.inputs)
    if isinstance(source, Log) and batch.sample is not None and survey is not None:
        scatter = None if batch.estimate is None else model.actor_matrix(batch.estimate.scatter)
        evidence = on_log(source, survey, networks, excitation, batch.sample, scatter, memory)
    else:
        evidence = on_plant(problem, *networks, excitation, memory)
    if not source.exact and batch.sample is not None:
        steps = batch.sample.length
        if batch.estimate is not None and batch.estimate.instrumented:
            notes.append("Instrumental variables were used against the noise in the states.")
    if batch.latest.discount != problem.discount:
        if evidence.from_log:
            evidence = evidence.failing("no stabilising solution fits the log")
        if batch.exact and not interrupted:
            notes.append("Continuation found no stabilising solution at the problem's discount.")
    window = steps * float(data.steps().median())
    return Candidate(networks, evidence, notes=notes, window=window, period=period, memory=memory)
