"""A run in progress: what callbacks see, and the bookkeeping that the verbs share."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sirl_torch._base.budget import Budget
from sirl_torch._base.errors import InputError
from sirl_torch._base.progress import Episode, Iterate, Progress, deferred_interrupt
from sirl_torch.checks.check import Check, Finding, run_checks, supported_checks
from sirl_torch.checks.criteria import Criteria, criteria_or_default
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.gathering import with_comparison
from sirl_torch.control.controller import Controller
from sirl_torch.nn.chart import Charted
from sirl_torch.nn.presets import Pair
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.games.networks import members
from sirl_torch.problems.optimum import Optimum
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.callback import Callback
from sirl_torch.reporting.candidates import Candidate
from sirl_torch.reporting.curves import Schedule
from sirl_torch.reporting.history import History
from sirl_torch.reporting.metrics import Metrics
from sirl_torch.reporting.result import Result, handed_over
from sirl_torch.reporting.resuming import facts_of
from sirl_torch.reporting.settings import Settings
from sirl_torch.sources.source import Source

# The history holds each weight by its name, if there are no more than this.
_MOST_NAMED_WEIGHTS = 200
# An algorithm that outlasts its expected iterations is reported as having this many still to go.
_ITERATIONS_TO_GO = 20


class _Product(NamedTuple):
    """A candidate as the user gets it. In an environment, all of it acts on the observation."""

    task: ProblemTask
    critic: nn.Module
    actor: nn.Module
    controller: Controller


class Run:
    """One call of a verb. It passes progress on to the callbacks, and makes the results.

    A verb learns inside `with run.started()`, and reports as it goes. It ends with `conclude`, or
    with a `result` for each member and then `finish`. The members are the runs of a batch.

    Args:
        model: The networks that are learned.
        callbacks: They watch the run.
        method: The route, in words.
        seeds: One for each member.
        schedule: When an online run is measured. None counts progress in iterations.
        settings: For each member, if the verb has recorded them.
        optimum: A known one, against which errors are reported.
        verdict_budget: The plant time for the verdict's tests.
        checks: The user's further tests of the final controller.
        criteria: The thresholds of the verdict.

    Attributes:
        problem: The user's.
        has_user_callbacks: Whether any callback is a user's, which may change the plant or the law.
        weight_names: One for each weight. There are none for deep networks, or for many weights.
        history: The series that were reported, such as states and weights.
        metrics: The metrics that were reported.
        latest: The latest report.
        iterations: Those of a batch algorithm so far.
        rounds: What was measured after each round of a fit.
        interrupted: Whether a callback or Ctrl-C has asked it to stop.
        resumable: For a run on a rig, a function that gives the state to resume from.
    """

    def __init__(
        self,
        model: ProblemActorCritic,
        callbacks: Sequence[Callback] = (),
        *,
        method: str,
        seeds: Sequence[int],
        schedule: Schedule | None = None,
        settings: Sequence[Settings] = (),
        optimum: Optimum | None = None,
        verdict_budget: Budget | None = None,
        checks: Sequence[Check] = (),
        criteria: Criteria | None = None,
    ) -> None:
        if not all(isinstance(callback, Callback) for callback in callbacks):
            raise InputError("callbacks", "give a list of Callback objects")
        self.callbacks = callbacks
        self.checks = supported_checks(checks, model.task)
        self.criteria = criteria_or_default(criteria)
        self.problem = model.task.problem.changed(optimum=optimum)
        self.method = method
        self.seeds = list(seeds)
        self.online = schedule is not None
        self.has_user_callbacks = not all(map(_is_built_in, callbacks))
        self.settings = list(settings) or [{} for _ in seeds]
        self.verdict_budget = verdict_budget or Budget()

        self.began = time.perf_counter()
        self.history = History()
        self.metrics = Metrics(model, optimum, schedule)
        self.latest: Progress | None = None
        self.iterations = 0
        self.rounds: list[dict[str, float]] = []
        self.interrupted = False
        self.resumable: Callable[[], dict[str, Any]] | None = None
        self._started_callbacks: list[Callback] = []
        self._name_weights(model)

    def use(self, model: ProblemActorCritic) -> None:
        """Report the progress of these networks from now on."""
        self._name_weights(model)
        self.metrics.use(model)

    def _name_weights(self, model: ProblemActorCritic) -> None:
        self.model = model
        self.weight_names: list[str] = []
        if model.linear:
            names = model.term_names(self.problem.state_names, self.problem.input_names)
            if len(names) <= _MOST_NAMED_WEIGHTS:
                self.weight_names = names

    def _follow_problem(self) -> None:
        """Report errors against the optimum of the problem as it is now, if that is known."""
        self.metrics.follow_problem()
        if self.problem.optimum is not self.metrics.optimum:
            self.problem = self.problem.changed(optimum=self.metrics.optimum)

    # The start and the end.

    @contextmanager
    def started(self) -> Iterator[None]:
        """Tell the callbacks of the start, and of any error within the block."""
        with self._telling_of_errors():
            for callback in self.callbacks:
                callback.on_start(self)
                self._started_callbacks.append(callback)
            if self.has_user_callbacks:
                self._follow_problem()
            self.metrics.begin(len(self.seeds))
            yield

    @contextmanager
    def _telling_of_errors(self) -> Iterator[None]:
        """Every callback that has seen the start hears of an error, and only once."""
        try:
            yield
        except BaseException as error:
            while self._started_callbacks:
                self._started_callbacks.pop(0).on_error(self, error)
            raise

    def conclude(self, best: Candidate, sources: Sequence[Source], **facts: Any) -> Result:
        """End a fit with this candidate. The first of `sources` holds any data of the user's."""
        notes_on_data = [note for source in sources for note in source.notes]
        best = replace(best, notes=[*notes_on_data, *best.notes])
        peak_state = max(source.peak for source in sources)
        result = self.result(0, best, source=sources[0], peak_state=peak_state, **facts)
        self.finish([result])
        return result

    def finish(self, results: list[Result]) -> None:
        """Hand the results, one for each member, to the callbacks."""
        for callback in self.callbacks:
            callback.on_finish(self, results)

    # Progress.

    def report(self, progress: Progress) -> bool:
        """Keep the progress in the user's terms, and tell the callbacks. True asks to stop."""
        self._put_in_users_terms(progress.series)
        self.metrics.offer(progress)
        self.history.add(progress.position, progress.series)
        self.latest = progress

        try:
            watchers_stop = self._tell_of_progress(progress, recorders=False)
        finally:
            # What the run has done is recorded even if a user's callback fails.
            self.metrics.keep(progress)
            recorders_stop = self._tell_of_progress(progress, recorders=True)
        if self.has_user_callbacks:
            self._follow_problem()
        return watchers_stop or recorders_stop

    def _put_in_users_terms(self, series: dict[str, Tensor]) -> None:
        """Turn weights into coefficients of named terms, and deviations into the plant's units."""
        weights = series.pop("weights", None)
        if self.weight_names and weights is not None:
            series["weights"] = self.model.coefficients(weights)
        if "states" in series and not self.problem.is_centred:
            series["states"] = series["states"] + self.problem.set_point
            series["inputs"] = series["inputs"] + self.problem.trim

    def _tell_of_progress(self, progress: Progress, *, recorders: bool) -> bool:
        """Whether any of the recorders, or else of the other callbacks, asks to stop."""
        told = [callback for callback in self.callbacks if bool(callback.records) == recorders]
        answers = [callback.on_progress(self, progress) for callback in told]
        return any(answers)

    def follow(self, iterates: Iterator[Iterate], expected: int, every: int = 1) -> None:
        """Run a batch algorithm until its iterates end, or the run is stopped.

        Args:
            iterates: The algorithm's.
            expected: About how many there will be.
            every: One in so many is reported.
        """
        with deferred_interrupt() as ctrl_c:
            for done, iterate in enumerate(iterates, 1):
                self.iterations += 1
                if done % every == 0:
                    fraction = done / max(done + _ITERATIONS_TO_GO, expected)
                    self.interrupted |= self.report(self._progress_of(iterate, fraction))
                if self.interrupted or ctrl_c.is_set():
                    break
        # Ctrl-C may also have come after the last iterate.
        self.interrupted |= ctrl_c.is_set()

    def _progress_of(self, iterate: Iterate, fraction: float) -> Progress:
        """An iterate as one row of progress, of a run with one member."""
        weights = iterate.weights[None]
        metrics = {"training_residual": iterate.error, "discount": iterate.discount}
        metrics |= iterate.measures()
        if self.latest is not None and self.latest.weights.shape == weights.shape:
            metrics["update_norm"] = float((weights - self.latest.weights).norm())
        return Progress(
            fraction=fraction,
            position=torch.tensor([self.iterations], dtype=torch.float64),
            weights=weights,
            series={"weights": weights[None]},
            metrics={f"fit/{name}": weights.new_tensor([value]) for name, value in metrics.items()},
        )

    def report_round(self, measures: dict[str, float]) -> None:
        """Keep what was measured after a round of a fit, and tell the callbacks."""
        self.rounds.append({"iteration": self.iterations, **measures})
        for callback in self.callbacks:
            callback.on_round(self, measures)

    def report_episode(self, episode: Episode) -> None:
        """Tell all callbacks of an episode on a rig. Any of them may stop the run."""
        answers = [callback.on_episode(self, episode) for callback in self.callbacks]
        self.interrupted |= any(answers)

    def report_steps(self) -> None:
        """Tell the callbacks that a rig has taken further steps. Those that record hear first."""
        for callback in sorted(self.callbacks, key=lambda callback: not callback.records):
            callback.on_steps(self)

    # Results.

    def judged(self, candidate: Candidate) -> Candidate:
        """The candidate, to be judged by this run's criteria."""
        evidence = candidate.evidence.under(self.criteria)
        return replace(candidate, evidence=evidence, criteria=self.criteria)

    def result(
        self, member: int, candidate: Candidate, *, source: Source | None = None, **facts: Any
    ) -> Result:
        """The final result of a member, after the user's checks and by the run's criteria.

        Args:
            member: Its place in the batch.
            candidate: Its controller.
            source: The data, for the user's checks where there is no plant.
            facts: Fields of the `Result` that the verb knows better. If they hold
                `verdict_seconds`, the member has a verdict budget of its own, and has spent those.
        """
        self._follow_problem()
        candidate = self.judged(candidate)
        product = self._product_of(candidate)
        budget = self.verdict_budget
        if "verdict_seconds" in facts:
            budget = Budget(self.verdict_budget.limit)
            budget.spend(facts["verdict_seconds"])

        evidence = replace(candidate.evidence, tracks=product.controller.tracks)
        has_diverged = evidence.escaped_after is not None
        if self.checks and not has_diverged:
            evidence = replace(evidence, findings=self._findings(product, budget, source))
        if candidate.judgement.ok:
            evidence = with_comparison(evidence, candidate.networks[1], budget)
        facts["verdict_seconds"] = budget.spent
        candidate = replace(candidate, evidence=evidence)
        if self.resumable is not None:
            facts["resume_state"] = self.resumable()
        return self._result(member, candidate, product, facts)

    def unfinished(self, member: int) -> Result:
        """The state of a member now, with no verdict: what a checkpoint holds in mid-run."""
        if self.latest is None and self.resumable is None:
            raise InputError("run", "has made no progress yet")
        facts: dict[str, Any] = {"interrupted": True, "resume_state": self.resume_state(member)}
        # The latest report may be of networks that `use` has since replaced.
        if self.latest is None or self.latest.weights.shape[-1] != self.model.n_weights:
            weights = self.model.weights()
        else:
            weights = self.latest.weights[member]
            if self.online:
                facts["plant_seconds"] = float(self.latest.position[-1])

        candidate = Candidate(
            self.model.networks(weights), Evidence(), period=self.model.task.stage_period
        )
        result = self._result(member, candidate, self._product_of(candidate), facts)
        reason = "the run had not ended when this was saved"
        return replace(result, verdict="unfinished", reason=reason, advice="resume it")

    def resume_state(self, member: int) -> dict[str, Any] | None:
        """What a later run needs to go on from here, or None if this one cannot be resumed."""
        if self.resumable is not None:
            return self.resumable()
        if self.latest is None or self.latest.snapshot is None:
            return None
        self.metrics.catch_up()
        counters = {"history": self.history.counters(), "metrics": self.metrics.counters()}
        problem = facts_of(self.problem)
        return {**self.latest.snapshot(member), "counters": counters, "problem": problem}

    def _product_of(self, candidate: Candidate) -> _Product:
        task = self.model.task
        critic, actor = candidate.networks
        observation = candidate.observation
        if observation is not None:
            task = ProblemTask.of(observation.problem)
            critic = Charted(critic, observation.chart)
            actor = Charted(actor, observation.chart)
        controller = task.controller(
            actor, candidate.memory, estimates=candidate.estimates, period=candidate.period
        )
        return _Product(task, critic, actor, controller)

    @torch.no_grad()
    def _findings(
        self, product: _Product, budget: Budget, source: Source | None
    ) -> dict[str, Finding]:
        """Run the user's checks. Their trials on the plant spend from `budget`."""
        task = product.task.changed(budget=budget)
        if task.stages_have_memory:
            task = task.changed(stage_period=product.controller.period)
        if source is None:
            source = Source()
        with self._telling_of_errors():
            return run_checks(
                self.checks, task, product.controller, product.critic, product.actor, source
            )

    def _result(
        self, member: int, candidate: Candidate, product: _Product, facts: dict[str, Any]
    ) -> Result:
        """All that is known of a member, as a `Result`."""
        problem = product.task.problem
        evidence = candidate.evidence
        judgement = candidate.judgement
        measures = evidence.measures()

        facts = {
            "plant_seconds": self.model.task.budget.spent,
            "verdict_seconds": self.verdict_budget.spent,
            "interrupted": self.interrupted,
            **facts,
        }
        if evidence.excitation is not None:
            x = evidence.excitation.states
            if candidate.observation is not None:
                x = candidate.observation.chart.observation(x)
            facts["visited"] = x + problem.set_point
            measures["visited"] = torch.stack(facts["visited"].aminmax(dim=0), -1).tolist()
        # The gain's scatter was measured on the state, and does not hold on an observation.
        if evidence.gain_std is not None and candidate.observation is None:
            facts["gain_std"] = evidence.gain_std[: problem.n_controls]
        facts |= self.metrics.final_errors(*candidate.networks)

        worst_disturbance = product.task.kind.worst_disturbance(product.task, product.actor)
        return Result(
            **handed_over(product.controller, members(product.critic), worst_disturbance),
            outdone=None if candidate.trained is None else _first_pair(candidate.trained),
            attenuation=problem.attenuation,
            model=candidate.model,
            verdict=judgement.verdict,
            reason=judgement.reason,
            advice=judgement.advice,
            evidence=measures,
            method=candidate.method or self.method,
            algorithm=candidate.algorithm,
            notes=list(candidate.notes),
            window=candidate.window,
            period=candidate.period,
            curves=evidence.curves(),
            seed=self.seeds[member],
            settings=dict(self.settings[member]),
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


def _first_pair(networks: Pair) -> Pair:
    """Critic and actor themselves, or in a game of several players the first of each."""
    critic, actor = networks
    return members(critic)[0], members(actor)[0]


def _is_built_in(callback: Callback) -> bool:
    return type(callback).__module__.startswith("sirl_torch.")
