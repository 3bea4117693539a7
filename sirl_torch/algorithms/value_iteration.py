"""Fitted value iteration: deep networks that are right over the whole region.

Under tight input limits the best policy first moves away from the set point, and a region that
grows from there settles on a wrong root of the residual. Value iteration has one fixed point.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny
from sirl_torch._base.progress import Iterate
from sirl_torch._base.randomness import uniform
from sirl_torch.algorithms.algorithm import FitOptions, Round
from sirl_torch.algorithms.backups import Backup
from sirl_torch.algorithms.local import LocallyStarted, LocalZone
from sirl_torch.algorithms.regression import Regression, Targets
from sirl_torch.core.windows import Windows
from sirl_torch.nn.deep import MLPActor, MLPCritic
from sirl_torch.nn.joined import JoinedActor, JoinedCritic
from sirl_torch.nn.presets import large_networks
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.networks import networks_to_learn
from sirl_torch.sources.probe import probe
from sirl_torch.sources.simulator import Simulator
from sirl_torch.sources.windows import collected_windows


@dataclass(frozen=True)
class Schedule:
    """One setting serves all plants. A sweep runs the paths on, and then trains the networks."""

    least_sweeps: int = 100  # in a round
    sweeps_for_a_state: int = 50  # more, since the value has more folds in more states
    paths: int = 768
    windows: int = 8  # on each path, in a sweep
    lifetime: int = 8  # sweeps, after which a path that has not returned starts anew
    motion: float = 0.15  # regions that the fastest state moves in a window; more misses a switch
    trace: float = 0.9  # lambda; more carries values further, but lets a poor policy spoil them
    discount: float = 0.004  # for each window at first, so that no value is infinite
    steps: int = 48  # of the optimiser, in a sweep; with half, starts beside a kink take a detour
    rate: float = 7e-3  # the optimiser's; it falls to zero in each round
    later_rate: float = 3e-3  # in a round that goes on from another, whose policy it should keep
    warm_up: int = 5  # sweeps in which the rate rises, while the optimiser learns its scales
    # The policy wavers from sweep to sweep, so the best of the late ones is kept.
    compared: int = 12  # sweeps, spread over the last third
    trial_windows: int = 96  # on each of a third as many paths, to compare by
    value_floor: float = 0.01  # of the mean value: smaller ones count by their absolute error
    rest: float = 0.03  # regions from the set point, where the local solution takes over
    far: float = 3.0  # regions from the set point, where a path is given up


SCHEDULE = Schedule()
_FULL_SIZE = 1 / 3  # of the region, from where on an input may need its whole size
_EXPLORED, _FEWEST_PATHS = 500, 10
_NEAR = 256  # states in each sweep at which the local solution is the target


class ValueIterationSolver(LocallyStarted):
    most_rounds = 1

    def __init__(self, model: ProblemActorCritic, options: FitOptions) -> None:
        super().__init__(model, options)
        self.sweeps = SCHEDULE.least_sweeps + SCHEDULE.sweeps_for_a_state * self.task.n_states
        self._warm = False

    @classmethod
    def suited(cls, model: ProblemActorCritic, seed: int) -> ProblemActorCritic:
        if (
            isinstance(model.critic, MLPCritic)
            and model.critic.may_grow
            and type(model.actor) is MLPActor
        ):
            return networks_to_learn(model.task, large_networks, seed)
        return model

    @property
    def expected(self) -> int:
        # With few sweeps the policy does not settle, so less effort first means fewer steps.
        return math.ceil(min(1, 2 * self.effort) * self.sweeps)

    def go_on_from(self, weights: Tensor) -> None:
        self.weights, self._warm = weights, True

    def round(self, source: Any) -> Iterator[Iterate]:
        if self.options.continuation:
            self.find_local(source, start=not self._warm)
        self._join()
        self._prepare(source)
        x, begun = self._starts(source, self._paths), self._warm
        age = torch.randint(SCHEDULE.lifetime, (len(x),), generator=self.generator).to(x.device)
        networks = Regression(self.model, self.weights, self.generator)
        trials, best = self._starts(source, self._paths // 3), (math.inf, self.weights)
        compared = {
            self.expected - k * self.expected // (3 * SCHEDULE.compared)
            for k in range(SCHEDULE.compared)
        }
        for sweep in range(self.expected):
            left = 1 - sweep / self.expected
            fading = 0 if begun else (1 - (sweep + 1) / self.expected) ** 2
            discount = self.task.discount + SCHEDULE.discount / self.window * fading
            backup = Backup(source, self._equation, networks.value, discount)
            windows, going = self._follow(source, networks, x)
            targets, error = self._targets(backup, windows, going)
            rate = (
                (SCHEDULE.later_rate if begun else SCHEDULE.rate)
                * left
                * min(1, (sweep + 1) / SCHEDULE.warm_up)
            )
            networks.train(targets, math.ceil(SCHEDULE.steps * max(0.5, self.effort)), rate)
            x, age = windows.states[-1, :, -1], age + 1
            over = ~going[-1] | (age >= SCHEDULE.lifetime) | ~self._under_way(x)
            x = torch.where(over[:, None], self._starts(source, len(x)), x)
            age, self.weights, self._warm = age * ~over, networks.weights(), True
            if sweep + 1 in compared:
                cost = self._cost(source, networks, trials)
                best = best if best[0] < cost else (cost, self.weights)
            if sweep + 1 == self.expected:
                self.weights = best[1]
            found = Iterate(self.weights, discount, error)
            self.latest = Round(self.model, found, source, self._explored)
            yield found

    def _join(self) -> None:
        """Networks that can do so hand over to the local solution, where it holds."""
        self._near = None if self.local is None else LocalZone.of(self.local)
        near, critic, actor = self._near, self.model.critic, self.model.actor
        if near and near.holds and type(critic) is JoinedCritic and type(actor) is JoinedActor:
            critic.join(near.P, near.level)
            actor.join(near.P, near.level, near.K)

    def _prepare(self, source: Simulator) -> None:
        """The window, the inputs' sizes, and as many paths as the budget covers."""
        task, scales = self.task, probe(self.task)
        self._size, window = scales.amplitude, self.options.window or SCHEDULE.motion / scales.speed
        if task.period is not None:
            window = task.period * max(1, int(window / task.period))
        self.window, self._steps = window, math.ceil(window * scales.speed / (2 * SCHEDULE.motion))
        self._equation = replace(task, period=window).equation
        # The verdict reads from these whether the plant was excited.
        self._explored = collected_windows(
            source.episodes(task.region.sample(_EXPLORED, self.generator), None)
        )
        each = self.expected * SCHEDULE.windows * (1 + 2 * task.n_inputs) * window
        each += SCHEDULE.compared * SCHEDULE.trial_windows / 3 * window
        self._paths = int(min(self.options.episodes or SCHEDULE.paths, task.budget.left / each))
        task.budget.require(max(self._paths, _FEWEST_PATHS) * each, "value iteration")

    def _starts(self, source: Simulator, size: int) -> Tensor:
        return self.task.admissible(source.starts(size, self.generator))

    def _under_way(self, x: Tensor) -> Tensor:
        reach = self.task.region.scaled_distance(x)
        return (self._from_rest(x) > 1) & (reach < SCHEDULE.far)

    def _from_rest(self, x: Tensor) -> Tensor:
        """Under 1 where the local solution takes over."""
        reach = self.task.region.scaled_distance(x) / SCHEDULE.rest
        return (
            reach.maximum(self._near.scaled_distance(self.task.region.wrap(x)))
            if self._near
            else reach
        )

    def _follow(self, source: Simulator, networks: Regression, x: Tensor) -> tuple[Windows, Tensor]:
        """The paths' next windows, (windows, paths), and which of them count."""
        parts, going = [], [torch.ones_like(x[:, 0], dtype=torch.bool)]
        for _ in range(SCHEDULE.windows):
            parts.append(source.held(x, networks.policy(x), self.window, self._steps))
            end = parts[-1].states[:, -1]
            going.append(going[-1] & (self.task.region.scaled_distance(end) < SCHEDULE.far))
            x = torch.where(going[-1][:, None], end, x)
        fields = zip(*(part.parts for part in parts), strict=True)
        return Windows(*map(torch.stack, fields)), torch.stack(going[1:])

    def _cost(self, source: Simulator, networks: Regression, x: Tensor) -> float:
        """The actor's mean cost from these states. A path that is lost pays its last rate on."""
        total, size = 0.0, len(x)
        for left in range(SCHEDULE.trial_windows, 0, -1):
            window = source.held(x, networks.policy(x), self.window, self._steps)
            costs = window.integrate(self.task.cost.size(window.states, window.inputs))
            x = window.states[:, -1]
            lost = ~(self.task.region.scaled_distance(x) < SCHEDULE.far)
            total += float((costs * torch.where(lost, left, 1)).nan_to_num(math.inf).sum())
            if not len(x := x[self._under_way(x)]):
                break
        return (total + float(networks.value(x).sum()) if len(x) else total) / size

    def _sizes(self, x: Tensor, u: Tensor) -> Tensor:
        """The size of each input at x. It shrinks near the set point, to keep errors relative."""
        near = (
            self.task.region.scaled_distance(x).clamp_min(SCHEDULE.rest) / _FULL_SIZE
        ).clamp_max(1)[:, None]
        return (near * self._size).maximum(u.abs())

    def _targets(self, backup: Backup, windows: Windows, going: Tensor) -> tuple[Targets, float]:
        """Also the residual, relative to the windows' cost."""
        kept, starts = windows.select(going), windows.states[..., 0, :]
        x, u = kept.states[:, 0], kept.inputs[:, 0]
        sizes = self._sizes(x, u)
        best, residual = backup.greedy(kept, sizes, self._steps)
        residual = residual.nan_to_num(0.0, 0.0, 0.0)
        residuals = torch.zeros_like(starts[..., 0]).masked_scatter(going, residual)
        values = backup.returns(starts, residuals, self.window, SCHEDULE.trace)[going]
        floor = (SCHEDULE.value_floor * values.mean() + tiny(x)).expand_as(values)
        targets, cost = (
            Targets(x, values, best, floor, sizes),
            kept.integrate(self.task.cost.size(kept.states, kept.inputs)),
        )
        error = float(residual.abs().mean() / cost.mean())
        if self._near is None:
            return targets, error
        x = self._near.sample(self.task.region, _NEAR, self.generator)
        shares = 0.5 + uniform(self.generator, _NEAR, 1).abs().to(x)
        x = x * shares / self._from_rest(x)[:, None]
        values, inputs = (x @ self._near.P * x).sum(-1), self.task.constrain(-x @ self._near.K.T, x)
        floor, sizes = values.mean().expand_as(values) + tiny(x), self._sizes(x, inputs)
        return targets.joined(Targets(x, values, inputs, floor, sizes)), error
