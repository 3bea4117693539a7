"""A run in progress: what callbacks see, and the bookkeeping that the verbs share."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.budget import Budget
from sirl_torch._base.errors import InputError
from sirl_torch._base.progress import Episode, Iterate, Progress, deferred_interrupt
from sirl_torch.checks.check import Check
from sirl_torch.checks.criteria import Criteria
from sirl_torch.checks.evidence import Evidence
from sirl_torch.nn.chart import Charted
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.games.networks import members
from sirl_torch.problems.optimum import Optimum
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.candidates import Candidate
from sirl_torch.reporting.errors import Errors
from sirl_torch.reporting.history import History
from sirl_torch.reporting.result import Result, handed_over
from sirl_torch.sources.source import Source

_MOST_NAMED_WEIGHTS = 200


class Callback:
    """Watches a run. Subclasses write the hooks that they need.

    A number that `on_progress` puts into `progress.metrics` goes into the result and TensorBoard.

    Examples:
        >>> class StopHalfway(sirl.Callback):
        ...     def on_progress(self, run, progress):
        ...         return progress.fraction > 0.5
    """

    records = False  # whether it writes the run down, and so hears of progress after the others

    def on_start(self, run: "Run") -> None:
        """Called once the input has been checked."""

    def on_progress(self, run: "Run", progress: Progress) -> bool | None:
        """Called every few windows or iterations. Returning True stops the run."""
        return None

    def on_round(self, run: "Run", measures: dict[str, float]) -> None:
        """Called after each round of a fit, with what was measured of its controller."""

    def on_episode(self, run: "Run", episode: Episode) -> bool | None:
        """Called after each episode of a rig that is learned on an ODE. True stops the run."""
        return None

    def on_finish(self, run: "Run", results: list[Result]) -> None:
        """Called with one result for each member."""

    def on_error(self, run: "Run", error: BaseException) -> None:
        """Called in place of `on_finish` when the run raises."""


class Run:
    """`problem` is the user's; `model` holds the networks; `seeds` has one for each member."""

    def __init__(
        self,
        model: ProblemActorCritic,
        callbacks: Sequence[Callback] = (),
        *,
        method: str,
        seeds: Sequence[int],
        online: bool = False,
        optimum: Optimum | None = None,
        verdict_budget: Budget | None = None,
        checks: Sequence[Check] = (),
        criteria: Criteria | None = None,
    ) -> None:
        if not all(isinstance(callback, Callback) for callback in callbacks):
            raise InputError("callbacks", "give a list of Callback objects")
        self.problem = model.task.problem.changed(optimum=optimum)
        self.callbacks = callbacks
        self.checks = checks
        self.criteria = criteria or Criteria()
        self.method, self.seeds, self.online = method, list(seeds), online
        self.history, self.metrics = History(), History()
        self.latest: Progress | None = None
        self.began, self.iterations, self.interrupted = time.perf_counter(), 0, False
        self.verdict_budget = verdict_budget or Budget()
        self.rounds: list[dict[str, float]] = []
        self.resumable: Callable[[], dict[str, Any]] | None = None  # for a run of episodes
        self.use(model)

    def use(self, model: ProblemActorCritic) -> None:
        """Progress is of these networks from now on."""
        self.model, problem, optimum = model, self.problem, self.problem.optimum
        self.weight_names: list[str] = []
        if model.linear:
            names = model.term_names(problem.state_names, problem.input_names)
            self.weight_names = names if len(names) <= _MOST_NAMED_WEIGHTS else []
        self._tracked = self._errors = None
        if optimum is not None:
            self._tracked = Errors(model, optimum, 256)
            self._errors = Errors(model, optimum)

    @contextmanager
    def started(self) -> Iterator[None]:
        """Every callback that has seen the start also hears of an error."""
        begun = []
        try:
            for callback in self.callbacks:
                callback.on_start(self)
                begun.append(callback)
            yield
        except BaseException as error:
            for callback in begun:
                callback.on_error(self, error)
            raise

    def report(self, progress: Progress) -> bool:
        """Put the rows into the user's terms, keep them, and ask the callbacks whether to stop."""
        series, problem = progress.series, self.problem
        weights = series.pop("weights", None)
        if self.weight_names and weights is not None:
            series["weights"] = self.model.coefficients(weights)
        if "states" in series and not problem.is_centred:
            series["states"] = series["states"] + problem.set_point
            series["inputs"] = series["inputs"] + problem.trim
        if self._tracked is not None:
            errors = self._tracked.absolute(progress.weights)
            progress.metrics["error/value"], progress.metrics["error/policy"] = errors
        self.history.add(progress.position, series)
        self.latest, like = progress, progress.weights[:, 0]
        try:
            stops = [c.on_progress(self, progress) for c in self.callbacks if not c.records]
        finally:  # what the run has done is recorded even if a user's callback fails
            metrics = {k: _for_each_member(k, v, like) for k, v in progress.metrics.items()}
            progress.metrics = metrics
            self.metrics.add(progress.position[-1:], {k: v[None] for k, v in metrics.items()})
            recorded = [c.on_progress(self, progress) for c in self.callbacks if c.records]
        return any(stops + recorded)

    def follow(self, iterates: Iterator[Iterate], expected: int, every: int = 1) -> None:
        """Report a batch method's iterates, until they end or the run is stopped."""
        with deferred_interrupt() as pressed:
            for done, iterate in enumerate(iterates, 1):
                self.iterations += 1
                if done % every == 0:
                    self.interrupted |= self._report(iterate, done / max(done + 20, expected))
                self.interrupted |= pressed.is_set()
                if self.interrupted:
                    return

    def _report(self, iterate: Iterate, fraction: float) -> bool:
        weights = iterate.weights[None]
        metrics = {"training_residual": iterate.error, "discount": iterate.discount}
        metrics |= iterate.measures()
        if self.latest is not None and self.latest.weights.shape == weights.shape:
            metrics["update_norm"] = float((weights - self.latest.weights).norm())
        return self.report(
            Progress(
                fraction=fraction,
                position=torch.tensor([self.iterations], dtype=torch.float64),
                weights=weights,
                series={"weights": weights[None]},
                metrics={f"fit/{name}": weights.new_tensor([v]) for name, v in metrics.items()},
            )
        )

    def report_round(self, measures: dict[str, float]) -> None:
        self.rounds.append({"iteration": self.iterations, **measures})
        for callback in self.callbacks:
            callback.on_round(self, measures)

    def report_episode(self, episode: Episode) -> None:
        self.interrupted |= any([c.on_episode(self, episode) for c in self.callbacks])  # noqa: C419

    def result(self, member: int, candidate: Candidate, **facts: Any) -> Result:
        problem, gain_std = self.problem, candidate.evidence.gain_std
        judgement, evidence = candidate.judgement, candidate.evidence.measures()
        task, (critic, actor) = self.model.task, candidate.networks
        if (seen := candidate.observation) is not None:
            problem, task, gain_std = seen.problem, ProblemTask.of(seen.problem), None
            critic, actor = (Charted(network, seen.chart) for network in (critic, actor))
        if (excitation := candidate.evidence.excitation) is not None:
            x = excitation.states if seen is None else seen.chart.observation(excitation.states)
            facts["visited"] = x + problem.set_point
            evidence["visited"] = torch.stack(facts["visited"].aminmax(dim=0), -1).tolist()
        facts = {
            "plant_seconds": self.model.task.budget.spent,
            "verdict_seconds": self.verdict_budget.spent,
            "interrupted": self.interrupted,
        } | facts
        stages: Any = {"estimates": candidate.estimates, "period": candidate.period}
        controller = task.controller(actor, candidate.memory, **stages)
        worst = task.kind.worst_disturbance(task, actor)
        result = Result(
            **handed_over(controller, members(critic), worst),
            outdone=candidate.trained
            and (members(candidate.trained[0])[0], members(candidate.trained[1])[0]),
            attenuation=problem.attenuation,
            model=candidate.model,
            verdict=judgement.verdict,
            reason=judgement.reason,
            advice=judgement.advice,
            evidence=evidence,
            gain_std=None if gain_std is None else gain_std[: problem.n_controls],
            method=candidate.method or self.method,
            algorithm=candidate.algorithm,
            notes=list(candidate.notes),
            window=candidate.window,
            period=candidate.period,
            curves=candidate.evidence.curves(),
            seed=self.seeds[member],
            wall_seconds=time.perf_counter() - self.began,
            region=problem.region,
            state_names=problem.state_names,
            input_names=problem.input_names[: problem.n_controls],
            weight_names=self.weight_names,
            history=self.history.of(member),
            metrics=self.metrics.of(member),
            rounds=list(self.rounds),
            **facts,
        )
        if self._errors is not None:
            vars(result).update(self._errors.summary(*candidate.networks))
        return result

    def resume_state(self, member: int) -> dict[str, Any] | None:
        if self.resumable is not None:
            return self.resumable()
        if self.latest is None or self.latest.snapshot is None:
            return None
        counters = {"history": self.history.counters(), "metrics": self.metrics.counters()}
        return {**self.latest.snapshot(member), "counters": counters}

    def unfinished(self, member: int) -> Result:
        """The state of a member now, with no verdict: what a checkpoint holds in mid-run."""
        if self.latest is None and self.resumable is None:
            raise InputError("run", "has made no progress yet")
        latest, spent = self.latest, self.model.task.budget.spent
        weights = self.model.weights() if latest is None else latest.weights[member]
        result = self.result(
            member,
            Candidate(self.model.networks(weights), Evidence()),
            plant_seconds=float(latest.position[-1]) if latest and self.online else spent,
            interrupted=True,
            resume_state=self.resume_state(member),
        )
        reason = "the run had not ended when this was saved"
        return replace(result, verdict="unfinished", reason=reason, advice="resume it")

    def judged(self, candidate: Candidate) -> Candidate:
        """The candidate, to be judged by this run's criteria."""
        return candidate

    def conclude(self, best: Candidate, sources: Sequence[Source], **facts: Any) -> Result:
        """End a fit with this candidate."""
        best = replace(best, notes=[*(note for s in sources for note in s.notes), *best.notes])
        result = self.result(0, best, peak_state=max(source.peak for source in sources), **facts)
        self.finish([result])
        return result

    def finish(self, results: list[Result]) -> None:
        for callback in self.callbacks:
            callback.on_finish(self, results)


def _for_each_member(name: str, value: Any, like: Tensor) -> Tensor:
    values = torch.as_tensor(value, dtype=like.dtype)
    if values.numel() not in (1, len(like)):
        raise InputError(name, f"is no metric; give one number, or {len(like)} for the members")
    return values.detach().to(like).flatten().expand_as(like)
