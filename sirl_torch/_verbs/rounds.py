"""The rounds of a fit, each of which gives a candidate."""

from collections.abc import Iterator, Sequence

from sirl_torch._assessment.evidence import Evidence, on_log, on_plant
from sirl_torch._assessment.excitation import of_samples
from sirl_torch._base.errors import InputError
from sirl_torch._batch.rounds import BatchFit, FitOptions
from sirl_torch._networks.presets import Pair
from sirl_torch._sources.log import Log
from sirl_torch._sources.simulator import OutOfPlantTime
from sirl_torch._sources.source import Source
from sirl_torch._verbs.candidates import Candidate
from sirl_torch._verbs.run import Run

_MOST_AUTOMATIC_ROUNDS = 3


def learned(run: Run, sources: Sequence[Source], options: FitOptions) -> Iterator[Candidate]:
    """The first round takes the first source, and the others the last."""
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
        candidate = _candidate(batch, source, notes, interrupted=run.interrupted)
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
    batch: BatchFit, source: Source, notes: list[str], *, interrupted: bool
) -> Candidate:
    data, problem = source.data, batch.problem
    networks, notes = batch.model.networks(batch.latest.weights), list(notes)
    evidence, steps = _evidence(batch, source, networks), data.steps_per_window or 1
    if not source.exact and batch.sample is not None:
        steps = batch.sample.length
        if batch.estimate is not None and batch.estimate.instrumented:
            notes.append("Instrumental variables were used against the noise in the states.")
    if batch.latest.discount != problem.discount:
        if evidence.from_log:
            evidence = evidence.failing("no stabilising solution fits the log")
        if batch.exact and not interrupted:
            notes.append("Continuation found no stabilising solution at the problem's discount.")
    return Candidate(networks, evidence, notes=notes, window=steps * float(data.steps().median()))


def _evidence(batch: BatchFit, source: Source, networks: Pair) -> Evidence:
    model, data = batch.model, source.data
    if batch.windows is None:
        raise InputError("data", "gave no window to learn from; record longer episodes")
    excitation = of_samples(model, batch.latest.weights, batch.windows, data.states, data.inputs)
    if not isinstance(source, Log) or batch.sample is None:
        return on_plant(batch.problem, *networks, excitation)
    scatter = None if batch.estimate is None else model.actor_matrix(batch.estimate.scatter)
    return on_log(source, *networks, excitation, batch.sample, scatter)
