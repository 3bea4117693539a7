"""`fit`: off-policy batch learning."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch

from sirl_torch._assessment.excitation import Excitation, of_samples
from sirl_torch._assessment.verdict import VERDICTS, Judgement, judge_on_log, judge_on_plant
from sirl_torch._base.algebra import rms
from sirl_torch._base.checks import count
from sirl_torch._base.errors import InputError
from sirl_torch._base.progress import deferred_interrupt
from sirl_torch._batch.optimizers import Optimizer
from sirl_torch._batch.rounds import BatchFit, FitOptions
from sirl_torch._bellman.continuation import Iterate
from sirl_torch._bellman.model import Model
from sirl_torch._bellman.trajectories import Trajectories
from sirl_torch._networks.presets import Networks, resolve_networks
from sirl_torch._problems.problem import Problem
from sirl_torch._problems.region import Region
from sirl_torch._simulation.exploration import RandomSteps, as_exploration
from sirl_torch._sources.log import Log
from sirl_torch._verbs.result import Result
from sirl_torch._verbs.run import Callback, Run, check_problem

_MOST_AUTOMATIC_ROUNDS = 3


@torch.no_grad()
def fit(
    problem: Problem,
    data: Trajectories | None = None,
    *,
    networks: Networks = "quadratic",
    optimizer: Optimizer | None = None,
    rounds: int | None = None,
    episodes: int | None = None,
    exploration: Any = None,
    window: float | None = None,
    duration: float | None = None,
    continuation: bool = True,
    crease: float | None = None,
    instruments: bool | None = None,
    seed: int = 0,
    callbacks: Sequence[Callback] = (),
) -> Result:
    """Learn from trajectories of any policy, with no stabilising start.

    Without `data`, it collects `episodes` from the plant, within `duration` seconds of plant time.
    Each further round collects under the policy so far and fits again. With `rounds=None` there is
    one round on given data, and otherwise up to three, for as long as they help.

    `optimizer` defaults to exact solves for networks that are linear in their weights, and to
    Levenberg-Marquardt otherwise. `continuation=False` starts at the problem's own discount, for
    networks that are already near the answer. `crease` (try 0.02) tolerates a crease in the value.
    On logs, `window` and `instruments` override what is chosen from the data.
    """
    options = FitOptions(
        optimizer=optimizer,
        episodes=episodes,
        exploration=as_exploration(exploration, RandomSteps()),
        window=window,
        duration=duration,
        continuation=continuation,
        crease=crease,
        instruments=instruments,
        seed=count("seed", seed, least=0),
    )
    fitting = prepare_fit(problem, data, networks, options, callbacks)
    if rounds is not None and count("rounds", rounds, most=1000) > 1:
        problem.simulator()
    result = fitting.all_rounds(rounds)
    fitting.run.finish([result])
    return result


def prepare_fit(
    problem: Problem,
    data: Trajectories | None,
    networks: Networks,
    options: FitOptions,
    callbacks: Sequence[Callback],
) -> "Fitting":
    check_problem(problem)
    if data is None:
        problem.simulator()
    else:
        problem = adapted_to(problem, data)
        data = data.shifted(-problem.set_point, -problem.trim)
    model = Model(problem.for_learners(), *resolve_networks(networks, problem, options.seed))
    run = Run(problem, model, callbacks, method="fit", seeds=[options.seed])
    return Fitting(run, BatchFit(model, options), data)


def adapted_to(problem: Problem, data: Trajectories) -> Problem:
    """The problem with the data's names and, if it has neither plant nor region, their span."""
    if not isinstance(data, Trajectories):
        raise InputError("data", "give Trajectories, from collect, read_log or your own arrays")
    sizes = data.states.shape[1], data.inputs.shape[1]
    if sizes != (problem.n_states, problem.n_inputs):
        raise InputError(
            "data",
            f"has {sizes[0]} states and {sizes[1]} inputs, and the problem {problem.n_states} and "
            f"{problem.n_inputs}; check the columns, Q and R",
        )
    problem = copy.copy(problem)
    if data.state_names and problem.state_names == tuple(f"x{i + 1}" for i in range(sizes[0])):
        problem.state_names = tuple(data.state_names)
    if data.input_names and problem.input_names == tuple(f"u{i + 1}" for i in range(sizes[1])):
        problem.input_names = tuple(data.input_names)
    if problem.plant is None and not problem.region_given:
        low, high = (data.states.to(problem.like) - problem.set_point).aminmax(dim=0)
        low, high = low.clamp_max(0), high.clamp_min(0)
        margin = (low == high).to(low)  # a state that never moved
        bounds = torch.stack([low - margin, high + margin], -1) + problem.set_point[:, None]
        problem.region = Region(bounds)
    return problem


class Fitting:
    """Drives the rounds of a fit: reports each iterate, and judges each round."""

    def __init__(self, run: Run, batch: BatchFit, data: Trajectories | None) -> None:
        self.run, self.batch, self.given = run, batch, data
        self.interrupted, self.peak = False, 0.0
        self.notes: list[str] = []

    def all_rounds(self, rounds: int | None = None) -> Result:
        """The result of the best round: the latest with the best verdict."""
        best: Result | None = None
        automatic = rounds is None
        rounds = rounds or (_MOST_AUTOMATIC_ROUNDS if self.given is None else 1)
        data = self.batch.collect() if self.given is None else self.given
        problem = self.batch.problem
        exact = data is None or (data.steps_per_window and problem.plant is not None)
        log = None if data is None or exact else Log(problem, data)
        self.run.start()
        while data is not None:
            result = self.one_round(data, log)
            if best is None and result.verdict == "not_stabilizing" and not self.interrupted:
                result = self._second_try(data, log, result)
            helped = best is None or _merit(result) < _merit(best)
            if best is None or (_merit(result)[0] <= _merit(best)[0] and (helped or not automatic)):
                best = result
            settled = result.verdict in ("converged", "under_excited") or not helped
            if automatic and not self.batch.exact and _is_wrong_root(result):
                settled = False
                self.batch.start_over()
            if self.interrupted or self.batch.rounds >= rounds or (automatic and settled):
                break
            data, log = self.batch.collect(), None
        if best is None:
            raise InputError("duration", "leaves no time to collect data; lengthen it")
        best.notes += self.notes
        return _with_course_of(best, result)

    def _second_try(self, data: Trajectories, log: Log | None, first: Result) -> Result:
        """The first round again on the same data, from the LQR of a linear model of it."""
        batch, before = self.batch, self.batch.latest
        if not (batch.options.continuation and batch.start_from_lqr()):
            return first
        batch.rounds, batch.plant_seconds = 0, batch.plant_seconds - data.seconds
        second = self.one_round(data, log)
        if _merit(second) < _merit(first):
            self.notes.append(
                "Continuation failed; the fit began at the LQR of a fitted linear model."
            )
            return second
        batch.latest = before
        return _with_course_of(first, second)

    def one_round(self, data: Trajectories, log: Log | None) -> Result:
        batch, model = self.batch, self.run.model
        self.peak = max(self.peak, float(data.states.abs().max()))
        self._follow(batch.on_collected(data) if log is None else batch.on_log(log))
        weights, notes = batch.latest.weights, [*data.notes, *(log.notes if log else [])]
        if batch.windows is None:
            raise InputError("data", "gave no window to learn from; record longer episodes")
        excitation = of_samples(model, weights, batch.windows, data.states, data.inputs)
        judgement = self._judge(excitation, log)
        if batch.estimate is not None and batch.estimate.instrumented and log is not None:
            notes.append("Instrumental variables were used against the noise in the states.")
        if (
            judgement.evidence.get("stable_at_sample_rate") is False
            and judgement.evidence["stable"]
        ):
            notes.append("Run this controller faster than the log's rate, at which it is unstable.")
        if log is not None and batch.problem.plant is None:
            notes.append(
                "With no plant to try, stability was checked on a linear model of the log."
            )
        if batch.exact and batch.latest.discount != batch.problem.discount and not self.interrupted:
            notes.append("Continuation found no stabilising solution at the problem's discount.")
        low, high = data.states.aminmax(dim=0)
        if log is not None and ((low > 0) | (high < 0)).any():
            notes.append("The log never reaches the set point; check problem.set_point and trim.")
        steps = batch.sample.length if log and batch.sample else data.steps_per_window or 1
        return self.run.result(
            0,
            weights,
            judgement,
            plant_seconds=batch.plant_seconds,
            peak_state=self.peak,
            window=steps * float(data.steps().median()),
            interrupted=self.interrupted,
            notes=notes,
            visited=excitation.states + self.run.problem.set_point,
        )

    def _follow(self, iterates: Iterator[Iterate]) -> None:
        run, batch = self.run, self.batch
        every = 1 if batch.exact else 1 + batch.optimizer.iterations // 300
        with deferred_interrupt() as pressed:
            for done, iterate in enumerate(iterates, 1):
                run.iterations += 1
                if done % every == 0:
                    # The number of exact solves is not known ahead.
                    share = done / max(done + 20, 0 if batch.exact else batch.optimizer.iterations)
                    metrics = {}
                    if batch.held_out is not None and not batch.exact:
                        error = run.model.on(batch.held_out).error(
                            iterate.weights, iterate.discount
                        )
                        metrics["held_out_residual"] = float(rms(error))
                    self.interrupted |= run.report_iterate(iterate, share, **metrics)
                self.interrupted |= pressed.is_set()
                if self.interrupted and batch.windows is not None:
                    return

    def _judge(self, excitation: Excitation, log: Log | None) -> Judgement:
        batch, model, problem = self.batch, self.run.model, self.batch.problem
        networks = model.networks(batch.latest.weights)
        scatter = None if batch.estimate is None else model.actor_matrix(batch.estimate.scatter)
        on_log = None
        if log is not None and batch.sample is not None:
            reached = batch.latest.discount == problem.discount
            on_log = judge_on_log(
                problem,
                *networks,
                excitation,
                log,
                batch.sample,
                scatter=scatter,
                reached_target=reached,
            )
            if problem.plant is None or on_log.verdict == "under_excited":
                return on_log
        judgement = judge_on_plant(problem, *networks, excitation)
        return judgement if on_log is None else replace(judgement, gain_std=on_log.gain_std)


def _with_course_of(best: Result, latest: Result) -> Result:
    course = ("history", "metrics", "wall_seconds", "plant_seconds", "interrupted")
    return replace(best, **{name: getattr(latest, name) for name in course})


def _is_wrong_root(result: Result) -> bool:
    return result.verdict == "not_stabilizing" and result.evidence["held_out_residual"] < 0.02


def _merit(result: Result) -> tuple[int, float]:
    return VERDICTS.index(result.verdict), result.evidence["held_out_residual"]
