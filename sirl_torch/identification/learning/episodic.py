"""Learning from a rig: episodes alternate with fitting an ODE and solving on it.

Whoever runs the plant calls `act` in each step, `add` after each episode, and `improve` when it is
`due`. States and inputs are deviations from the set point and the trim.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.errors import InputError, TrialFailed
from sirl_torch._base.progress import Episode, Iterate
from sirl_torch._base.randomness import normal, stream
from sirl_torch.algorithms.algorithm import FitOptions
from sirl_torch.algorithms.auto import Route, plan
from sirl_torch.checks.criteria import CRITERIA
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.excitation import Excitation, independence
from sirl_torch.checks.on_model import ModelTests, Trial, doubt_along
from sirl_torch.checks.returns import Returns
from sirl_torch.checks.stability import check_stability
from sirl_torch.identification.ode.collocation import Steps
from sirl_torch.identification.ode.model import FittedODE, own_model, prediction_error
from sirl_torch.identification.ode.source import FittedSimulator
from sirl_torch.nn.presets import Networks, Pair
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.networks import networks_to_learn
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.candidates import Candidate
from sirl_torch.sources.random_inputs import RandomInputs
from sirl_torch.sources.trajectories import Trajectories

_TURN = 0.4  # of the random steps: the least between solves
_FIRST_EFFORT, _LATER_EFFORT = 0.4, 0.25  # of a whole solve; each goes on from the one before
_MOST_SOLVES = 4  # which bounds the time of a run
_ENOUGH_TRIALS = 10  # of the last controller, after which the rest of the budget is left
_DITHER = 0.1  # of the inputs' range, until a trial has returned
_SETTLING = 3  # last samples of a trial, whose mean shows where it ended in spite of noise
_STAYING = 20  # samples at rest, at least, where the model cannot vouch for it
_STARTS = 48  # of rollouts on the model: the plant's own, moved by these shares of the region
_AS_IT_STARTS, _AROUND = 0.02, 0.1  # for the verdict, and for choosing among controllers


@dataclass
class _Tried:
    networks: Pair
    trials: list[Trial] = field(default_factory=list)

    @property
    def rank(self) -> tuple[float, bool]:
        """Less is better: the share of trials that were lost, and whether none returned."""
        outcomes = [trial.outcome for trial in self.trials]
        return outcomes.count("lost") / max(1, len(outcomes)), "returned" not in outcomes


def for_rig(
    task: ProblemTask, networks: Networks, options: FitOptions
) -> tuple[ProblemActorCritic, Route]:
    """The networks to learn, and the route on which they are."""
    asked = networks_to_learn(task, networks, options.seed)
    route: Any = plan({"rig"}, asked, options)[0]
    return route.solver.suited(asked, options.seed), route


class EpisodicLearner:
    """`steps` is the budget."""

    def __init__(
        self,
        model: ProblemActorCritic,
        route: Route,
        options: FitOptions,
        steps: int,
        random: RandomInputs,
    ) -> None:
        self.task, self.route, self.budget, self.random = model.task, route, steps, random
        self.ode = FittedODE(self.task.n_states, self.task.n_inputs)
        self.own = own_model(options.model, self.task.problem)
        self.source = FittedSimulator(self.task, self.ode, options.seed)
        self.model = self.source.task.actor_critic(model.critic, model.actor)
        solver: Any = route.solver
        self.solver = solver(self.model, options)
        self.solver.effort = _FIRST_EFFORT
        self.episodes, self.tried = list[Trajectories](), list[_Tried]()
        self.solved_at, self._solves, self.prediction_error = 0, 0, math.inf
        self._actor: nn.Module | None = None

    @property
    def steps(self) -> int:
        return sum(len(episode) - 1 for episode in self.episodes)

    @property
    def due(self) -> bool:
        """Whether to solve now. A new controller must leave steps for a whole trial."""
        if not self.solved_at:
            return self.steps >= self.random.steps
        trials = [trial.seconds for own in self.tried for trial in own.trials]
        room = (self.budget - self.steps) * (self.task.period or 0) >= max(trials, default=0)
        waited = self.steps - self.solved_at >= _TURN * self.random.steps
        return room and waited and self._solves < _MOST_SOLVES

    @property
    def done(self) -> bool:
        trials = len(self.tried[-1].trials) if self.tried else _ENOUGH_TRIALS
        tested = self._solves == _MOST_SOLVES and trials >= _ENOUGH_TRIALS
        return tested or self.steps >= self.budget

    @property
    def networks(self) -> Pair:
        """The latest."""
        return self.tried[-1].networks if self.tried else self.model.networks(self.model.weights())

    def act(self, x: Tensor, *, exploring: bool = True) -> Tensor:
        """The input for the states x, (1, n)."""
        level = exploring * self.random(x)
        if self._actor is None:
            return self.task.clip(level)
        x, searching = self.task.region.wrap(x), all(own.rank[1] for own in self.tried)
        share = _DITHER * searching * self.task.region.scaled_distance(x).clamp_max(1)[:, None]
        return self.task.clip(self._actor(x) + share * level)

    def add(self, data: Trajectories, *, fell: bool) -> Episode:
        """One episode. It is a trial of the latest controller, if there is one."""
        task, point = self.task, self.task.problem.set_point
        self.episodes.append(data)
        x, steps = task.region.wrap(data.states), self._steps(data)
        rates = task.cost(x[:-1], data.inputs[:-1]) + task.cost(x[1:], data.inputs[:-1])
        cost, times = float(rates @ steps.seconds[:, 0] / 2), data.times - data.times[0]
        facts = len(self.episodes), task.budget.spent, min(1, self.steps / self.budget), cost
        if self._actor is None:
            return Episode(*facts, "explored", times, x + point)
        predicted = self.ode.predicted(steps)
        error = self.prediction_error = prediction_error(steps, predicted, task.region.scale)
        outcome = self._outcome(x, fell=fell)
        self.tried[-1].trials.append(
            Trial((x[0] + point).tolist(), float(times[-1]), cost, outcome)
        )
        predicted = torch.cat([x[:1], task.region.wrap(predicted - point)]) + point
        return Episode(*facts, outcome, times, x + point, predicted, error)

    def _outcome(self, x: Tensor, *, fell: bool) -> str:
        if fell:
            return "lost"
        reach, near = self.task.region.scaled_distance, CRITERIA.at_rest
        # An arrival shows rest only if the start was away, and the model predicts well.
        arrived = self.prediction_error <= CRITERIA.prediction_error and reach(x[0]) > 2 * near
        last = x[-_SETTLING:] if arrived else x[-max(_STAYING, len(x) // 4) :]
        if (
            reach(last.mean(0)) < near
            and reach(last).max() < 2 * near
            and (arrived or len(x) > _STAYING)
        ):
            return "returned"
        controller = self.task.controller(self.networks[1])
        going = check_stability(self.source.task, controller, starts=x[-1:]).stable
        return "cut short" if going else "lost"

    def _steps(self, data: Trajectories) -> Steps:
        problem = self.task.problem
        return Steps.of(data.shifted(problem.set_point, problem.trim), self.task.region.angles)

    def _fit(self) -> None:
        data = sum(self.episodes[1:], self.episodes[0])
        self.ode.fit(self.task.problem, self._steps(data), self.own)
        self.source.seen, self.source.begun = data.states, data.states[data.first]

    def improve(self) -> Iterator[Iterate]:
        """Fit the model to all episodes, and solve on it."""
        self._fit()
        self.solver.latest = None
        with contextlib.suppress(TrialFailed):  # a poor model may be too wild to simulate
            yield from self.solver.round(self.source)
        self.solved_at, self._solves = self.steps, self._solves + 1
        if self.solver.latest is not None:
            self.tried.append(_Tried(self.model.networks(self.solver.latest.found.weights)))
            self.solver.effort, self._actor = _LATER_EFFORT, self.networks[1]

    def best(self) -> Candidate:
        """By the outcomes of its trials, and among equals by its cost."""
        self._fit()
        tried = self.tried or [_Tried(self.networks)]
        tried = [own for own in tried if own.trials] or tried
        least = min(own.rank for own in tried)
        equals = [own for own in tried if own.rank == least]
        best = min(equals, key=self._expense) if len(equals) > 1 else equals[0]
        found = self._candidate(best, self._starts(_AS_IT_STARTS))
        note = f"The model was fitted to {self.steps:,} steps, in {len(self.episodes)} episodes."
        return replace(found, notes=[note], method=self.route.described(self.task), model=self.ode)

    def _starts(self, scatter: float) -> Tensor:
        begun, scale = self.source.begun, self.task.region.scale
        starts = begun[torch.arange(_STARTS) * len(begun) // _STARTS]
        return starts + scatter * scale * normal(stream(0, "starts"), *starts.shape).to(starts)

    def _expense(self, tried: _Tried) -> tuple[float, float]:
        """The share of the model's rollouts that are lost, and the cost to expect on the plant.

        Trials are few, and begin at different states. So the cost is the model's, from starts that
        all controllers share, times the factor by which the trials cost more than it predicts.
        """
        controller = self.task.controller(tried.networks[1])

        def on_model(starts: Tensor) -> Returns | None:
            return check_stability(self.source.task, controller, starts=starts).returns

        anywhere = self.source.starts(_STARTS, stream(0, "choosing"))
        found = on_model(torch.cat([self._starts(_AROUND), anywhere]))
        if found is None or not found.share:
            return 1.0, math.inf
        cost = float(found.paths.cost[found.returned].mean())
        if whole := [trial for trial in tried.trials if trial.outcome == "returned"]:
            starts = self.task.dtype_and_device.new_tensor([trial.start for trial in whole])
            if (again := on_model(starts - self.task.problem.set_point)) and again.share == 1:
                # With one usual cost added to both, a cheap trial cannot outweigh the model.
                measured, predicted = sum(t.cost for t in whole), float(again.paths.cost.sum())
                cost *= (measured + cost) / (predicted + cost)
        return 1 - found.share, cost

    def _candidate(self, tried: _Tried, starts: Tensor) -> Candidate:
        networks = tried.networks
        controller = self.task.controller(networks[1])
        stability = check_stability(self.source.task, controller, starts=starts)
        doubt = doubt_along(self.source, controller, stability)
        x, u = (
            torch.cat([getattr(e, name) for e in self.episodes]) for name in ("states", "inputs")
        )
        evidence = Evidence(
            stability=stability,
            excitation=Excitation(self.task, x, independence(self.task, x, u)),
            on_model=ModelTests(self.prediction_error, doubt, trials=tuple(tried.trials)),
        )
        return Candidate(networks, evidence, period=self.task.period)

    def state(self) -> dict[str, Any]:
        """As tensors and plain values."""
        return {
            "episodes": [[e.times, e.states, e.inputs] for e in self.episodes],
            "tried": [
                [nn.ModuleList(own.networks).state_dict(), list(map(list, own.trials))]
                for own in self.tried
            ],
            "networks": nn.ModuleList(self.networks).state_dict(),
            "counts": [self.solved_at, self.prediction_error],
            "generator": self.random.generator.get_state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        like = self.task.dtype_and_device
        self.episodes = [Trajectories(t, x.to(like), u.to(like)) for t, x, u in state["episodes"]]
        self.tried = [
            _Tried(self._loaded(own), [Trial(*t) for t in trials]) for own, trials in state["tried"]
        ]
        self._loaded(state["networks"])
        self.solved_at, self.prediction_error = state["counts"]
        self.random.generator.set_state(state["generator"])
        if self.tried:
            self._fit()
            self.solver.go_on_from(self.model.weights().detach())
            self._actor = self.networks[1]

    def _loaded(self, stored: dict[str, Tensor]) -> Pair:
        """Put these into the model, and give a copy of its networks."""
        try:
            nn.ModuleList([self.model.critic, self.model.actor]).load_state_dict(stored)
        except RuntimeError as error:
            raise InputError("resume", "was learned with other networks; use the same") from error
        return self.model.networks(self.model.weights())
