"""Fitted value iteration: deep networks that are right over the whole region.

Under tight input limits the best policy first moves away from the set point, and a region that
grows from there settles on a wrong root of the Bellman error. Value iteration has one fixed point.

Many paths run side by side under the present policy. A *sweep* moves each of them on by a few
windows, computes targets for value and policy at the states that they passed, and trains the
networks toward those targets.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny
from sirl_torch._base.checks import count, positive, share
from sirl_torch._base.randomness import uniform
from sirl_torch.algorithms.algorithm import Algorithm, Round, Solution, Solving, as_simulator
from sirl_torch.algorithms.backups import BellmanBackup
from sirl_torch.algorithms.local import LocalZone, local_solution, start_at_local
from sirl_torch.algorithms.regression import Regression, Targets
from sirl_torch.core.windows import Windows
from sirl_torch.nn.deep import MLPActor, MLPCritic
from sirl_torch.nn.joined import JoinedActor, JoinedCritic
from sirl_torch.nn.presets import large_networks
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.networks import networks_to_learn
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.probe import probe
from sirl_torch.sources.simulator import Simulator
from sirl_torch.sources.source import Source
from sirl_torch.sources.windows import collected_windows

# From this share of the region on, an input may need its whole size.
_FULL_INPUT_DISTANCE = 1 / 3
# The verdict reads from this many explored windows whether the plant can be excited.
_EXPLORED_WINDOWS = 500
# A budget that covers fewer paths than this is refused.
_FEWEST_PATHS = 10
# In each sweep, this many states near the set point have the local solution as their target.
_LOCAL_TARGETS = 256


@dataclass(frozen=True, kw_only=True)
class ValueIteration(Algorithm):
    """Fitted value iteration with lambda-returns, for a plant that can restart at any state.

    Where the size of an "mlp" was left open, it takes larger networks. Distances are in regions.

    Args:
        least_sweeps: In a round.
        sweeps_per_state: More for each state, since the value has more folds in more states.
        paths: That run side by side, unless `fit(episodes=...)` or the budget says otherwise.
        windows: On each path, in a sweep.
        lifetime: Sweeps after which a path that has not returned starts anew.
        motion: How far the fastest state moves in a window. Much more would miss a switch.
        trace: Lambda. A larger one carries values further, but lets a poor policy spoil them.
        discount: For each window at first, so that no value is infinite. It fades to nothing.
        steps: Of the optimiser, in a sweep. With half as many, starts beside a kink take a detour.
        batch: States in each of those steps.
        rate: The optimiser's learning rate, which falls to zero over a round.
        later_rate: The same in a round that goes on from another, whose policy it should keep.
        warm_up: Sweeps over which the rate rises, while the optimiser learns its scales.
        outlier: A relative error above this counts linearly, since no smooth network fits a kink.
        probe_size: The share of an input's size by which trials look for a better one.
        advantage_share: Noise in the critic's gradient makes every input look improvable, which
            biases the value low. So only this share of the measured advantage is subtracted.
        compared: The policy wavers, so the cheapest of this many late sweeps is kept.
        trial_windows: The length of the rollouts that compare them.
        value_floor: Values below this share of the mean count by their absolute error.
        rest: The distance at which the local solution takes over.
        far: The distance at which a path is given up.

    Examples:
        >>> algorithm = sirl.ValueIteration(paths=256, steps=24)
    """

    least_sweeps: int = 100
    sweeps_per_state: int = 50
    paths: int = 768
    windows: int = 8
    lifetime: int = 8
    motion: float = 0.15
    trace: float = 0.9
    discount: float = 0.004
    steps: int = 48
    batch: int = 1024
    rate: float = 7e-3
    later_rate: float = 3e-3
    warm_up: int = 5
    outlier: float = 0.1
    probe_size: float = 0.2
    advantage_share: float = 0.6
    compared: int = 12
    trial_windows: int = 96
    value_floor: float = 0.01
    rest: float = 0.03
    far: float = 3.0

    name = "value_iteration"
    label = "value iteration"
    description = "the networks are regressed on Bellman backups over the whole region"
    model_use = ""
    uses_optimizer = False

    def __post_init__(self) -> None:
        counts = ("least_sweeps", "windows", "lifetime", "steps", "batch", "warm_up", "compared")
        for key in (*counts, "trial_windows"):
            count(key, getattr(self, key))
        count("sweeps_per_state", self.sweeps_per_state, least=0)
        count("paths", self.paths, least=_FEWEST_PATHS)
        for key in ("motion", "rate", "later_rate", "outlier", "value_floor", "far"):
            positive(key, getattr(self, key))
        for key in ("probe_size", "rest"):
            share(key, getattr(self, key))
        for key in ("trace", "discount", "advantage_share"):
            share(key, getattr(self, key), or_zero=True)

    def unsupported(
        self, task: ProblemTask, networks: ProblemActorCritic, source: Source
    ) -> str | None:
        if not source.restarts:
            return "it must restart the plant at chosen states, which needs a simulator or a model"
        if not task.kind.has_one_objective:
            return "its backups minimise one cost, and a game has none"
        if task.advantage is not None:
            return "it measures the advantage by trials, and would ignore yours"
        if task.stages:
            return "its trials must set each input exactly, which your stages would change"
        if task.exogenous:
            return "its paths must end at the set point, and exogenous states never come to rest"
        return None

    def suited_networks(self, networks: ProblemActorCritic, seed: int) -> ProblemActorCritic:
        size_is_open = isinstance(networks.critic, MLPCritic) and networks.critic.may_grow
        if size_is_open and type(networks.actor) is MLPActor:
            return networks_to_learn(networks.task, large_networks, seed)
        return networks

    def expected_iterations(self, networks: ProblemActorCritic, this_round: Round) -> int:
        sweeps = self.least_sweeps + self.sweeps_per_state * networks.task.n_states
        # With few sweeps the policy does not settle, so less effort first means fewer steps.
        return math.ceil(min(1, 2 * this_round.effort) * sweeps)

    def solve(
        self, task: ProblemTask, networks: ProblemActorCritic, source: Source, this_round: Round
    ) -> Solving:
        previous = this_round.previous
        weights = networks.weights().detach() if previous is None else previous.weights
        local = None
        if this_round.options.continuation:
            local = local_solution(task, source, this_round.options)
        if local is not None and previous is None:
            weights = start_at_local(networks, weights, local)

        zone = None
        if local is not None:
            zone = LocalZone.of(local, task)
            _hand_over_to_local(networks, zone)

        sweeps = _Sweeps(self, networks, as_simulator(source), this_round, zone)
        solution = None
        for solution in sweeps.run(weights):
            solution = replace(solution, local=local)
            yield solution
        return solution


def _hand_over_to_local(networks: ProblemActorCritic, zone: LocalZone) -> None:
    """Networks that can do so become the local solution near the set point, where that holds."""
    critic = networks.critic
    actor = networks.actor
    if zone.holds and type(critic) is JoinedCritic and type(actor) is JoinedActor:
        critic.join(zone.P, zone.level)
        actor.join(zone.P, zone.level, zone.K)


class _Sweeps:
    """One round of `ValueIteration`."""

    def __init__(
        self,
        settings: ValueIteration,
        networks: ProblemActorCritic,
        source: Simulator,
        this_round: Round,
        zone: LocalZone | None,
    ) -> None:
        self.settings = settings
        self.networks = networks
        self.task = networks.task
        self.source = source
        self.this_round = this_round
        self.generator = this_round.generator
        self.zone = zone
        self.n_sweeps = settings.expected_iterations(networks, this_round)

        scales = probe(self.task)
        self.input_size = scales.amplitude
        self.window = this_round.options.window or settings.motion / scales.speed
        if self.task.period is not None:
            self.window = self.task.period * max(1, int(self.window / self.task.period))
        self.steps_per_window = math.ceil(self.window * scales.speed / (2 * settings.motion))
        # The input is held over each window, whether the controller will hold it or not.
        self.equation = replace(self.task, period=self.window).equation

        explored_starts = self.task.region.sample(_EXPLORED_WINDOWS, self.generator)
        self.explored = collected_windows(source.episodes(explored_starts, None))
        self.n_paths = self._affordable_paths()

    def _affordable_paths(self) -> int:
        settings = self.settings
        budget = self.task.budget
        # Each window is run once under the policy, and twice more for each input.
        runs_of_a_window = 1 + 2 * self.task.n_inputs
        seconds_of_a_path = self.n_sweeps * settings.windows * runs_of_a_window * self.window
        # The rollouts that compare sweeps start from a third as many states.
        seconds_of_a_path += settings.compared * settings.trial_windows / 3 * self.window
        wanted = self.this_round.options.episodes or settings.paths
        n_paths = int(min(wanted, budget.left / seconds_of_a_path))
        budget.require(max(n_paths, _FEWEST_PATHS) * seconds_of_a_path, "value iteration")
        return n_paths

    def run(self, weights: Tensor) -> Iterator[Solution]:
        """Each sweep's solution.

        The last has the weights of the cheapest late sweep, or its own if none has a finite cost.
        """
        settings = self.settings
        x = self._starts(self.n_paths)
        ages = torch.randint(settings.lifetime, (len(x),), generator=self.generator).to(x.device)
        regression = Regression(
            self.networks, weights, self.generator, batch=settings.batch, outlier=settings.outlier
        )
        trial_starts = self._starts(self.n_paths // 3)
        least_cost = math.inf
        cheapest_weights: Tensor | None = None

        for sweep in range(self.n_sweeps):
            # The paths run on under the present policy.
            windows, is_valid = self._run_paths(regression, x)

            # One step of dynamic programming gives the targets, and the networks move toward them.
            discount = self._discount(sweep)
            targets, error = self._targets(regression, windows, is_valid, discount)
            steps = math.ceil(settings.steps * max(0.5, self.this_round.effort))
            regression.train(targets, steps, self._learning_rate(sweep))
            weights = regression.weights()

            # A path that has returned, is lost or is too old starts anew.
            x = windows.states[-1, :, -1]
            ages = ages + 1
            is_over = ~is_valid[-1] | (ages >= settings.lifetime) | ~self._is_under_way(x)
            x = torch.where(is_over[:, None], self._starts(len(x)), x)
            ages = torch.where(is_over, 0, ages)

            if self._is_compared(sweep):
                cost = self._closed_loop_cost(regression, trial_starts)
                if math.isfinite(cost) and cost <= least_cost:
                    least_cost = cost
                    cheapest_weights = weights
            if sweep + 1 == self.n_sweeps and cheapest_weights is not None:
                weights = cheapest_weights
            yield Solution(weights, error, discount, windows=self.explored)

    # These are the schedules over a round.

    def _discount(self, sweep: int) -> float:
        if self.this_round.previous is not None:
            return self.task.discount
        fading = (1 - (sweep + 1) / self.n_sweeps) ** 2
        return self.task.discount + self.settings.discount / self.window * fading

    def _learning_rate(self, sweep: int) -> float:
        is_first_round = self.this_round.previous is None
        highest = self.settings.rate if is_first_round else self.settings.later_rate
        falling = 1 - sweep / self.n_sweeps
        rising = min(1, (sweep + 1) / self.settings.warm_up)
        return highest * falling * rising

    def _is_compared(self, sweep: int) -> bool:
        """The compared sweeps are spread over the last third of the round."""
        compared = self.settings.compared
        sweeps_left = self.n_sweeps - (sweep + 1)
        return any(sweeps_left == k * self.n_sweeps // (3 * compared) for k in range(compared))

    # These run the plant.

    def _starts(self, size: int) -> Tensor:
        return self.task.admissible(self.source.starts(size, self.generator))

    def _next_window(self, regression: Regression, x: Tensor) -> Windows:
        """One window from each state, with the policy's input held. Every rollout is made of it."""
        return self.source.held(x, regression.policy(x), self.window, self.steps_per_window)

    def _is_in_range(self, x: Tensor) -> Tensor:
        return self.task.region.scaled_distance(x) < self.settings.far

    def _distance_from_rest(self, x: Tensor) -> Tensor:
        """It is under 1 where the local solution takes over."""
        region = self.task.region
        distance = region.scaled_distance(x) / self.settings.rest
        if self.zone is None:
            return distance
        return distance.maximum(self.zone.scaled_distance(region.wrap(x)))

    def _is_under_way(self, x: Tensor) -> Tensor:
        return (self._distance_from_rest(x) > 1) & self._is_in_range(x)

    def _run_paths(self, regression: Regression, x: Tensor) -> tuple[Windows, Tensor]:
        """The paths' next windows, (windows, paths), and which end before a path is lost."""
        windows = []
        validity = []
        is_valid = torch.ones_like(x[:, 0], dtype=torch.bool)
        for _ in range(self.settings.windows):
            window = self._next_window(regression, x)
            end = window.states[:, -1]
            is_valid = is_valid & self._is_in_range(end)
            x = torch.where(is_valid[:, None], end, x)
            windows.append(window)
            validity.append(is_valid)
        fields = zip(*(window.parts for window in windows), strict=True)
        return Windows(*map(torch.stack, fields)), torch.stack(validity)

    def _closed_loop_cost(self, regression: Regression, starts: Tensor) -> float:
        """The policy's mean cost from these states. V stands for the rest of a long path."""
        total = 0.0
        x = starts
        for windows_left in range(self.settings.trial_windows, 0, -1):
            window = self._next_window(regression, x)
            x = window.states[:, -1]
            # A path that is lost pays the cost of its last window for all the remaining ones.
            repeats = torch.where(self._is_in_range(x), 1, windows_left)
            total += float((self._cost_of(window) * repeats).nan_to_num(math.inf).sum())
            x = x[self._is_under_way(x)]
            if len(x) == 0:
                return total / len(starts)
        return (total + float(regression.value(x).sum())) / len(starts)

    def _cost_of(self, windows: Windows) -> Tensor:
        return windows.integrate(self.task.cost.size(windows.states, windows.inputs))

    # These make the targets.

    def _targets(
        self, regression: Regression, windows: Windows, is_valid: Tensor, discount: float
    ) -> tuple[Targets, float]:
        """The targets at the valid windows' starts, and the relative Bellman error."""
        settings = self.settings
        backup = BellmanBackup(
            self.source,
            self.equation,
            regression.value,
            discount,
            probe_size=settings.probe_size,
            advantage_share=settings.advantage_share,
        )
        valid = windows.select(is_valid)
        x = valid.states[:, 0]
        input_sizes = self._input_sizes(x, valid.inputs[:, 0])
        greedy_inputs, errors = backup.greedy(valid, input_sizes, self.steps_per_window)
        errors = errors.nan_to_num(0.0, 0.0, 0.0)

        # A lambda-return sums the errors ahead on its path, so they go back into the paths' shape.
        all_starts = windows.states[..., 0, :]
        errors_on_paths = torch.zeros_like(all_starts[..., 0]).masked_scatter(is_valid, errors)
        returns = backup.lambda_returns(all_starts, errors_on_paths, self.window, settings.trace)
        values = returns[is_valid]

        value_floor = (settings.value_floor * values.mean() + tiny(x)).expand_as(values)
        targets = Targets(x, values, greedy_inputs, value_floor, input_sizes)
        if self.zone is not None:
            targets = targets.joined(self._local_targets(self.zone))
        return targets, float(errors.abs().mean() / self._cost_of(valid).mean())

    def _local_targets(self, zone: LocalZone) -> Targets:
        """The local solution, at states around the distance at which it takes over."""
        directions = zone.sample(self.task.region, _LOCAL_TARGETS, self.generator)
        distances = 0.5 + uniform(self.generator, _LOCAL_TARGETS, 1).abs().to(directions)
        x = directions * distances / self._distance_from_rest(directions)[:, None]
        values = zone.value(x)
        inputs = self.task.constrain(-x @ zone.K.T, x)
        value_floor = values.mean().expand_as(values) + tiny(x)
        return Targets(x, values, inputs, value_floor, self._input_sizes(x, inputs))

    def _input_sizes(self, x: Tensor, u: Tensor) -> Tensor:
        """The size of each input at x. It shrinks near the set point, to keep errors relative."""
        distance = self.task.region.scaled_distance(x).clamp_min(self.settings.rest)
        share_of_size = (distance / _FULL_INPUT_DISTANCE).clamp_max(1)[:, None]
        return (share_of_size * self.input_size).maximum(u.abs())
