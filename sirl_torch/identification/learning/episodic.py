"""Learning from a rig: episodes alternate with fitting an ODE and solving on it.

Whoever runs the plant calls `act` in each step, `add` after each episode, and `improve` when it is
`due`. The first episodes are under random inputs. Each later one is a *trial* of the latest
controller. States and inputs are deviations from the set point and the trim.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sirl_torch._base.errors import InputError, TrialFailed
from sirl_torch._base.progress import Episode, Iterate
from sirl_torch._base.randomness import normal, stream
from sirl_torch.algorithms.algorithm import FitOptions, Round, Solution
from sirl_torch.algorithms.auto import plan_episodes
from sirl_torch.algorithms.rounds import Attempt
from sirl_torch.checks.criteria import Criteria
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.excitation import Excitation, independence
from sirl_torch.checks.on_data import measure_on_data
from sirl_torch.checks.on_model import ModelTests, Trial, negativity_at, states_to_start_from
from sirl_torch.checks.returns import came_to_rest
from sirl_torch.identification.learning.surrogate import Surrogate
from sirl_torch.identification.learning.trials import (
    cost_of,
    equilibrium_behind,
    standing_offset,
    trial_of,
)
from sirl_torch.identification.ode.collocation import Steps
from sirl_torch.identification.ode.equilibrium import Point
from sirl_torch.identification.ode.model import FEWEST_STEPS, prediction_error
from sirl_torch.nn.presets import Networks, Pair
from sirl_torch.problems.networks import networks_to_learn
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.candidates import Candidate
from sirl_torch.sources.random_inputs import RandomInputs
from sirl_torch.sources.trajectories import Trajectories

# Between two solves, the rig runs for at least this share of the number of random steps.
_STEPS_BETWEEN_SOLVES = 0.4
# Each solve goes on from the one before, so it takes only this share of a whole round.
_FIRST_EFFORT = 0.4
_LATER_EFFORT = 0.25
# This bounds the time of a run.
_MOST_SOLVES = 4
# After so many trials of the last controller, the rest of the budget is left unspent.
_ENOUGH_TRIALS = 10
# Until a trial has returned, random inputs of this share of their range are added.
_DITHER = 0.1
# Rollouts on the model begin at this many of the rig's own starts. These are scattered by a small
# share of the region for the verdict, and by a larger one for choosing among controllers.
_STARTS = 48
_SCATTER_FOR_VERDICT = 0.02
_SCATTER_FOR_CHOICE = 0.1


class _Record(NamedTuple):
    """How a controller's trials went. Less is better, and the first field counts first."""

    lost_share: float
    none_returned: bool


class _Prospect(NamedTuple):
    """What to expect of a controller. Less is better, and the first field counts first."""

    lost_share: float
    cost: float


@dataclass
class TriedController:
    """The networks of one solve, and their trials on the rig."""

    networks: Pair
    trials: list[Trial] = field(default_factory=list)

    @property
    def actor(self) -> nn.Module:
        return self.networks[1]

    def with_outcome(self, outcome: str) -> list[Trial]:
        return [trial for trial in self.trials if trial.outcome == outcome]

    @property
    def has_returned(self) -> bool:
        return len(self.with_outcome("returned")) > 0

    @property
    def record(self) -> _Record:
        lost_share = len(self.with_outcome("lost")) / max(1, len(self.trials))
        return _Record(lost_share, none_returned=not self.has_returned)


class EpisodicLearner:
    """It keeps a rig's episodes, the ODE that is fitted to them, and the controllers so far.

    Args:
        task: Its period is the rig's time step.
        networks: As the user gave them.
        options: For the algorithm and the identifier.
        most_steps: The budget, in steps of the rig.
        random_inputs: For the first episodes.
        criteria: They say when a trial has come to rest.

    Attributes:
        episodes: All so far. One with a gap in its samples has further `first` rows.
        other_steps: Those that the rig took beside the episodes, such as to make the input safe.
    """

    def __init__(
        self,
        task: ProblemTask,
        networks: Networks,
        options: FitOptions,
        most_steps: int,
        random_inputs: RandomInputs,
        criteria: Criteria | None = None,
    ) -> None:
        self.task = task
        self.most_steps = most_steps
        self.random_inputs = random_inputs
        self.criteria = criteria or Criteria()

        asked = networks_to_learn(task, networks, options.seed)
        self.surrogate = Surrogate(task, options)
        plan = plan_episodes(asked, self.surrogate.simulator, options)
        self.choice = plan.first
        self.method = plan.method(self.choice.algorithm, task)
        self.actor_critic = self.choice.algorithm.suited_networks(asked, options.seed)
        # The algorithm gets the same modules, but on the task whose plant is the model.
        self._on_model = self.surrogate.simulator.task.actor_critic(
            self.actor_critic.critic, self.actor_critic.actor
        )
        self._next_round = Round(
            options, stream(options.seed, "fit"), model_changed=True, effort=_FIRST_EFFORT
        )

        self.episodes: list[Trajectories] = []
        self.controllers: list[TriedController] = []
        self.other_steps = 0
        self.steps_at_last_solve = 0
        self.prediction_error = math.inf
        self._n_solves = 0

    # These say where the run stands.

    @property
    def steps(self) -> int:
        return self.other_steps + sum(len(episode) - 1 for episode in self.episodes)

    @property
    def _data(self) -> Trajectories:
        return sum(self.episodes[1:], self.episodes[0])

    @property
    def whole_steps(self) -> int:
        """Those that a model can be fitted to."""
        return sum(len(episode.steps()) for episode in self.episodes)

    @property
    def can_fit_model(self) -> bool:
        return self.whole_steps >= FEWEST_STEPS

    @property
    def has_solved(self) -> bool:
        return self.steps_at_last_solve > 0

    @property
    def due(self) -> bool:
        """Whether to solve now. A new controller must leave steps for a whole trial."""
        if not self.has_solved:
            return self.steps >= self.random_inputs.steps and self.can_fit_model
        durations = [trial.seconds for each in self.controllers for trial in each.trials]
        seconds_left = (self.most_steps - self.steps) * (self.task.period or 0)
        leaves_a_trial = seconds_left >= max(durations, default=0)
        new_steps = self.steps - self.steps_at_last_solve
        has_new_data = new_steps >= _STEPS_BETWEEN_SOLVES * self.random_inputs.steps
        return leaves_a_trial and has_new_data and self._n_solves < _MOST_SOLVES

    @property
    def done(self) -> bool:
        if self.steps >= self.most_steps:
            return True
        if self._n_solves < _MOST_SOLVES:
            return False
        return not self.controllers or len(self.controllers[-1].trials) >= _ENOUGH_TRIALS

    @property
    def networks(self) -> Pair:
        """The latest controller's, or the first ones before any solve."""
        if self.controllers:
            return self.controllers[-1].networks
        return self._on_model.networks(self._on_model.weights())

    # The rig runs.

    def act(self, x: Tensor, *, exploring: bool = True) -> Tensor:
        """The input for the states x, (1, n)."""
        random_input = self.random_inputs(x)
        if not exploring:
            random_input = torch.zeros_like(random_input)
        if not self.controllers:
            return self.task.apply(random_input, x)

        x = self.task.region.wrap(x)
        wanted = self.controllers[-1].actor(x)
        if not any(each.has_returned for each in self.controllers):
            # The dither fades near the set point, so that it cannot spoil an arrival.
            distance = self.task.region.scaled_distance(x).clamp_max(1)[:, None]
            wanted = wanted + _DITHER * distance * random_input
        return self.task.apply(wanted, x)

    def add(self, data: Trajectories, *, fell: bool) -> Episode:
        """Keep an episode, and give its report. `fell` says that it was stopped as a failure."""
        task = self.task
        set_point = task.problem.set_point
        self.episodes.append(data)
        x = task.region.wrap(data.states)
        episode = Episode(
            number=len(self.episodes),
            plant_seconds=task.budget.spent,
            fraction=min(1, self.steps / self.most_steps),
            cost=cost_of(task, data),
            outcome="explored",
            times=data.times - data.times[0],
            states=x + set_point,
        )
        if not self.controllers:
            return episode

        # The model has not seen this episode yet, so its prediction is a fair test.
        steps = self._steps_of(data)
        predicted = self.surrogate.ode.predicted(steps)
        self.prediction_error = prediction_error(steps, predicted, task.region.scale)
        outcome = "lost" if fell else self._outcome(x)
        self.controllers[-1].trials.append(trial_of(task, data, outcome))
        predicted_path = torch.cat([x[:1], task.region.wrap(predicted - set_point)]) + set_point
        return replace(
            episode,
            outcome=outcome,
            predicted=predicted_path,
            prediction_error=self.prediction_error,
        )

    def _outcome(self, x: Tensor) -> str:
        """Of a trial that did not fall. If it ended under way, the model says how it goes on."""
        if came_to_rest(self.task.region, x, self.prediction_error, self.criteria):
            return "returned"
        controller = self.task.controller(self.controllers[-1].actor)
        would_return = self.surrogate.stability(controller, x[-1:]).stable
        return "cut short" if would_return else "lost"

    def _steps_of(self, data: Trajectories) -> Steps:
        problem = self.task.problem
        return Steps.of(data.shifted(problem.set_point, problem.trim), self.task.region.angles)

    # The learner computes.

    def _fit_model(self) -> None:
        data = self._data
        logged = self._steps_of(data)
        steps = self.surrogate.study(logged)
        if shown := self._equilibrium_by_trials(logged):
            self.surrogate.equilibrium = shown
        self.surrogate.fit_at_rest(steps)
        starts = torch.stack([episode.states[0] for episode in self.episodes])
        self.surrogate.learn_around(data.states, starts)

    def _equilibrium_by_trials(self, steps: Steps) -> Point | None:
        """Where the plant rests, by the latest trial that stood beside the set point, if any."""
        # Each episode since the first solve is a trial, so both lists end alike.
        actors = [each.actor for each in self.controllers for _ in each.trials]
        for actor, episode in zip(reversed(actors), reversed(self.episodes), strict=False):
            offset = standing_offset(self.task.region, episode)
            if offset is not None:
                return equilibrium_behind(offset, self.task, self.task.controller(actor), steps)
        return None

    @property
    def expected_iterations(self) -> int:
        """Of the next `improve`."""
        return self.choice.algorithm.expected_iterations(self._on_model, self._next_round)

    def improve(self) -> Iterator[Iterate]:
        """Fit the model to all episodes, and solve on it."""
        self._fit_model()
        simulator = self.surrogate.simulator
        attempt = Attempt(self.choice.algorithm, self._on_model, simulator, self._next_round)
        # A poor model may be too wild to simulate.
        with contextlib.suppress(TrialFailed):
            yield from attempt.iterates()
        self.steps_at_last_solve = self.steps
        self._n_solves += 1

        solution = attempt.latest
        if solution is not None:
            networks = solution.networks or self._on_model
            self.controllers.append(TriedController(networks.networks(solution.weights)))
            self._next_round = replace(self._next_round, previous=solution, effort=_LATER_EFFORT)

    def best(self) -> Candidate:
        """The controller whose trials went best, and among equals the cheapest."""
        self._fit_model()
        controllers = self.controllers or [TriedController(self.networks)]
        controllers = [each for each in controllers if each.trials] or controllers
        best_record = min(each.record for each in controllers)
        equals = [each for each in controllers if each.record == best_record]
        best = equals[0] if len(equals) == 1 else min(equals, key=self._prospect)
        return self._candidate(best)

    def _scattered_starts(self, scatter: float) -> Tensor:
        of_rig = self.surrogate.simulator.plant_starts
        starts = of_rig[torch.arange(_STARTS) * len(of_rig) // _STARTS]
        noise = normal(stream(0, "starts"), *starts.shape).to(starts)
        return starts + scatter * self.task.region.scale * noise

    def _prospect(self, tried: TriedController) -> _Prospect:
        """The share of the model's rollouts that are lost, and the cost to expect on the plant.

        Trials are few, and begin at different states. So the cost is the model's, from starts that
        all controllers share, times the factor by which the trials cost more than it predicts.
        """
        controller = self.task.controller(tried.actor)
        anywhere = self.surrogate.simulator.starts(_STARTS, stream(0, "choosing"))
        shared_starts = torch.cat([self._scattered_starts(_SCATTER_FOR_CHOICE), anywhere])
        returns = self.surrogate.stability(controller, shared_starts).returns
        if returns is None or returns.share == 0:
            return _Prospect(1.0, math.inf)
        cost = float(returns.paths.cost[returns.returned].mean())

        trials = tried.with_outcome("returned")
        if trials:
            starts = self.task.dtype_and_device.new_tensor([trial.start for trial in trials])
            repeated = self.surrogate.stability(controller, starts - self.task.problem.set_point)
            if repeated.returns is not None and repeated.returns.share == 1:
                measured = sum(trial.cost for trial in trials)
                predicted = float(repeated.returns.paths.cost.sum())
                # With one usual cost added to both, a cheap trial cannot outweigh the model.
                cost *= (measured + cost) / (predicted + cost)
        return _Prospect(1 - returns.share, cost)

    def _candidate(self, tried: TriedController) -> Candidate:
        task = self.task
        controller = task.controller(tried.actor)
        starts = self._scattered_starts(_SCATTER_FOR_VERDICT)
        stability = self.surrogate.stability(controller, starts)
        uncertainty = self.surrogate.uncertainty(controller, stability)
        critic, _ = tried.networks
        data = self._data
        x, u = data.states, data.inputs
        on_model = ModelTests(
            self.prediction_error,
            uncertainty,
            trials=tuple(tried.trials),
            negativity=negativity_at(critic, states_to_start_from(task, x)),
        )
        evidence = Evidence(
            stability=stability,
            excitation=Excitation(task, x, independence(task, x, u)),
            on_model=on_model,
            data=measure_on_data(task, data, controller, self.surrogate.ode),
            on_rig=True,
        )
        fitted_to = f"{self.whole_steps:,} steps, in {len(self.episodes)} episodes"
        return Candidate(
            tried.networks,
            evidence,
            method=self.method,
            algorithm=str(self.choice),
            notes=[f"The model was fitted to {fitted_to}."],
            period=task.period,
            model=self.surrogate.ode,
        )

    # A run is stored, and goes on.

    def state(self) -> dict[str, Any]:
        """As tensors and plain values. Its keys are part of the checkpoint format."""
        return {
            "episodes": [[each.times, each.states, each.inputs] for each in self.episodes],
            "stretches": [each.episodes for each in self.episodes],
            "other_steps": self.other_steps,
            "solves": [self._n_solves, self.most_steps],
            "tried": [
                [_state_dict(each.networks), [list(trial) for trial in each.trials]]
                for each in self.controllers
            ],
            "networks": _state_dict(self.networks),
            "counts": [self.steps_at_last_solve, self.prediction_error],
            "generator": self.random_inputs.generator.get_state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        dtype_and_device = self.task.dtype_and_device
        # Earlier releases stored neither the stretches, the other steps nor the solves.
        stretches = state.get("stretches") or [None] * len(state["episodes"])
        self.episodes = [
            Trajectories(times, x.to(dtype_and_device), u.to(dtype_and_device), episodes=labels)
            for (times, x, u), labels in zip(state["episodes"], stretches, strict=True)
        ]
        self.other_steps = state.get("other_steps", 0)
        n_solves, stored_budget = state.get("solves", (0, 0))
        # A run that is given more steps gets further solves to use them.
        self._n_solves = 0 if self.most_steps > stored_budget else n_solves
        self.controllers = []
        for networks, trials in state["tried"]:
            self._load(networks)
            copies = self._on_model.networks(self._on_model.weights())
            self.controllers.append(TriedController(copies, [Trial(*row) for row in trials]))
        self._load(state["networks"])
        self.steps_at_last_solve, self.prediction_error = state["counts"]
        self.random_inputs.generator.set_state(state["generator"])
        if self.controllers:
            self._fit_model()
            previous = Solution(self._on_model.weights().detach())
            self._next_round = replace(self._next_round, previous=previous)

    def _load(self, stored: dict[str, Tensor]) -> None:
        try:
            nn.ModuleList([self._on_model.critic, self._on_model.actor]).load_state_dict(stored)
        except RuntimeError as error:
            raise InputError("resume", "was learned with other networks; use the same") from error


def _state_dict(networks: Pair) -> dict[str, Tensor]:
    return nn.ModuleList(networks).state_dict()
