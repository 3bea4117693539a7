"""A run in progress: what callbacks see, and the bookkeeping that the verbs share."""

import time
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sirl_torch._assessment.errors import Errors
from sirl_torch._assessment.verdict import Judgement
from sirl_torch._base.errors import InputError
from sirl_torch._base.progress import Progress
from sirl_torch._bellman.continuation import Iterate
from sirl_torch._bellman.model import Model
from sirl_torch._networks.controller import Controller, ShiftedCritic
from sirl_torch._problems.problem import Problem
from sirl_torch._verbs.history import History
from sirl_torch._verbs.result import Result

_MOST_NAMED_WEIGHTS = 200


class Callback:
    """Watches a run. Subclasses write the hooks that they need."""

    def on_start(self, run: "Run") -> None:
        """Called once the input has been checked."""

    def on_progress(self, run: "Run", progress: Progress) -> bool | None:
        """Called every few windows or iterations. Returning True stops the run."""
        return None

    def on_finish(self, run: "Run", results: list[Result]) -> None:
        """Called with one result for each member."""


class Run:
    """`problem` is the user's; `model` holds the networks; `seeds` has one for each member."""

    def __init__(
        self,
        problem: Problem,
        model: Model,
        callbacks: Sequence[Callback],
        *,
        method: str,
        seeds: Sequence[int],
        online: bool = False,
    ) -> None:
        if not all(isinstance(callback, Callback) for callback in callbacks):
            raise InputError("callbacks", "give a list of Callback objects")
        self.problem, self.model, self.callbacks = problem, model, callbacks
        self.method, self.seeds, self.online = method, list(seeds), online
        self.history, self.metrics = History(), History()
        self.latest: Progress | None = None
        self.began, self.iterations = time.perf_counter(), 0
        self.weight_names: list[str] = []
        if model.linear:
            names = model.term_names(problem.state_names, problem.input_names)
            self.weight_names = names if len(names) <= _MOST_NAMED_WEIGHTS else []
        self._tracked = self._errors = None
        if problem.optimum is not None:
            self._tracked = Errors(model, problem.optimum, 256)
            self._errors = Errors(model, problem.optimum)

    def start(self) -> None:
        for callback in self.callbacks:
            callback.on_start(self)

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
        self.metrics.add(progress.position[-1:], {k: v[None] for k, v in progress.metrics.items()})
        self.latest = progress
        return any([callback.on_progress(self, progress) for callback in self.callbacks])  # noqa: C419

    def report_iterate(self, iterate: Iterate, fraction: float, **metrics: float) -> bool:
        """The same for one iteration of a batch method."""
        weights = iterate.weights[None]
        metrics = {"training_residual": iterate.error, "discount": iterate.discount, **metrics}
        return self.report(
            Progress(
                fraction=fraction,
                position=torch.tensor([self.iterations], dtype=torch.float64),
                weights=weights,
                series={"weights": weights[None]},
                metrics={f"fit/{name}": weights.new_tensor([v]) for name, v in metrics.items()},
            )
        )

    def result(self, member: int, weights: Tensor, judgement: Judgement, **facts: Any) -> Result:
        problem, (critic, actor) = self.problem, self.model.networks(weights)
        if not problem.is_centred:
            critic = ShiftedCritic(critic, problem.set_point)
        if not problem.is_centred or problem.input_limits is not None:
            actor = Controller.of(actor, problem)
        evidence = dict(judgement.evidence)
        if "visited" in evidence:
            span = problem.like.new_tensor(evidence["visited"])
            evidence["visited"] = (span + problem.set_point[:, None]).tolist()
        result = Result(
            critic=critic,
            actor=actor,
            verdict=judgement.verdict,
            reason=judgement.reason,
            advice=judgement.advice,
            evidence=evidence,
            gain_std=judgement.gain_std,
            method=self.method,
            seed=self.seeds[member],
            wall_seconds=time.perf_counter() - self.began,
            region=problem.region,
            state_names=problem.state_names,
            input_names=problem.input_names,
            weight_names=self.weight_names,
            history=self.history.of(member),
            metrics=self.metrics.of(member),
            **facts,
        )
        if self._errors is not None:
            vars(result).update(self._errors.summary(weights, result.K))
        return result

    def resume_state(self, member: int) -> dict[str, Any] | None:
        if self.latest is None or self.latest.snapshot is None:
            return None
        counters = {"history": self.history.counters(), "metrics": self.metrics.counters()}
        return {**self.latest.snapshot(member), "counters": counters}

    def unfinished(self, member: int) -> Result:
        """The state of a member now, with no verdict: what a checkpoint holds in mid-run."""
        if self.latest is None:
            raise InputError("run", "has made no progress yet")
        return self.result(
            member,
            self.latest.weights[member],
            Judgement("unfinished", "the run had not ended when this was saved", "resume it"),
            plant_seconds=float(self.latest.position[-1]) if self.online else 0.0,
            interrupted=True,
            resume_state=self.resume_state(member),
        )

    def finish(self, results: list[Result]) -> None:
        for callback in self.callbacks:
            callback.on_finish(self, results)


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError("problem", "give a Problem, such as Problem(plant) or make_problem(name)")
