"""Deep networks: from the local solution outward, over a box that grows to the whole region.

Far from the set point the Bellman error has many roots, and most destabilise. The right one is
known near the set point. Each larger box extends it a little, to states whose paths lead into the
known part.

A simulator runs new windows for each box, and stored data give each box the windows that lie in it.
A noisy log is the exception: it is fitted whole, by the loss in `instruments`.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny
from sirl_torch._base.budget import OutOfPlantTime
from sirl_torch._base.checks import check_array_size, count, positive, share
from sirl_torch._base.errors import InputError
from sirl_torch.algorithms import paths
from sirl_torch.algorithms.algorithm import (
    MOST_ROUNDS,
    Algorithm,
    FitOptions,
    Round,
    Solution,
    Solving,
)
from sirl_torch.algorithms.growth_schedule import FIRST_RADIUS, within_radius
from sirl_torch.algorithms.instruments import InstrumentedLog
from sirl_torch.algorithms.local import LOCAL_RADIUS, local_solution, start_at_local
from sirl_torch.algorithms.objective import OUTLIER, Objective, relative_windows
from sirl_torch.algorithms.optimizers.gauss_newton import descend
from sirl_torch.algorithms.optimizers.optimizers import (
    MOST_FOR_DENSE,
    LevenbergMarquardt,
    MatrixFree,
    Optimizer,
)
from sirl_torch.core.region import Region
from sirl_torch.core.windows import Windows, smooth_windows
from sirl_torch.nn.relu_smoothing import SMOOTHING_WIDTHS, uses_relu
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.nonaffine.trials import measured_windows
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.log import NOISE_THRESHOLD, Log, LogWindows
from sirl_torch.sources.rollout import Rollout
from sirl_torch.sources.simulator import Simulator
from sirl_torch.sources.source import Source
from sirl_torch.sources.windows import collected_windows, data_rate

# A box that is not yet the region gets this share of the windows.
_WINDOWS_WHILE_GROWING = 0.6
# A box gets at least this many stored windows. Fewer would be fitted by heart.
_FEWEST_STORED = 200
# A growing box, and the whole region, may spend these shares of the plant time that is left.
_BUDGET_WHILE_GROWING = 0.1
_BUDGET_FOR_REGION = 0.3
# On the whole region, a measured advantage is measured this many times in a round.
_MEASUREMENTS = 5
# One window in this many is held out, to report a residual that was not trained on.
_HELD_OUT = 20
# These shares of the mean cost are added to each window's, so that those near the set point do not
# swamp the rest. Along paths the cost spans orders of magnitude that must all count.
_COST_FLOOR_IN_BOX = 0.3
_COST_FLOOR_ON_PATHS = 0.003
# These bound the exploration at states that cost nothing, and at those that cost very much.
_LEAST_EXPLORATION = 0.1
_MOST_EXPLORATION = 10.0
# These bound the work of one step on a log.
_MOST_LOG_SAMPLES = 60_000
_FEWEST_LOG_WINDOWS = 500
_USUAL_LOG_WINDOWS = 3000
# Simpson's rule integrates a window exactly enough if it lasts this share of the motion's time.
_SMOOTH = 0.02


@dataclass(frozen=True, kw_only=True)
class RegionGrowth(Algorithm):
    """Descent on the Bellman error over a growing box, for any networks.

    A radius is a share of the region, and an error is a residual over its window's cost. The steps
    are those of `fit(optimizer=...)`, by default Levenberg-Marquardt.

    Args:
        rounds: The most that are run unasked.
        patience: Rounds in a row that do not help, after which no more are run.
        least_saving: The share of the closed-loop cost that a round must save, to help.
        local_radius: Of the box for the local solution, in which the plant should be linear.
        first_radius: Of the first box, where that solution is taken to hold.
        factor: By which the box grows. With the default, four steps reach the region; longer
            strides end at wrong roots.
        least_returning: The share of paths that must return for the box to grow.
        most_boxes: After so many, the box is the region, however few paths return.
        windows: In each box, with two more for each weight.
        most_windows: The bound on that.
        close_error: A growing box's fit stops at half of this, since a finer fit would bend the
            weights to that box. Below it, a box that no path leaves needs no rollouts.
        solved_error: A fit of the region ends here. The windows are integrated no more exactly.
        growing_steps: The share of the optimiser's iterations for a box that will grow.
        path_steps: Likewise for windows along paths, which change with the policy.

    Examples:
        >>> algorithm = sirl.RegionGrowth(rounds=3, factor=1.2)
    """

    rounds: int = 9
    patience: int = 3
    least_saving: float = 2e-3
    local_radius: float = LOCAL_RADIUS
    first_radius: float = FIRST_RADIUS
    factor: float = 1.36
    least_returning: float = 0.7
    most_boxes: int = 10
    windows: int = 2000
    most_windows: int = 8000
    close_error: float = 3e-3
    solved_error: float = 1e-7
    growing_steps: float = 1 / 13
    path_steps: float = 1 / 6

    name = "growth"
    label = "fit"
    description = "descent on the Bellman residual over a growing region"
    model_use = ""

    def __post_init__(self) -> None:
        count("rounds", self.rounds, most=MOST_ROUNDS)
        count("patience", self.patience)
        count("most_boxes", self.most_boxes, least=2)
        for key in ("windows", "most_windows"):
            count(key, getattr(self, key), least=10)
        for key in ("local_radius", "first_radius", "growing_steps", "path_steps"):
            share(key, getattr(self, key))
        for key in ("least_saving", "least_returning", "close_error", "solved_error"):
            share(key, getattr(self, key), or_zero=True)
        if positive("factor", self.factor) <= 1:
            raise InputError("factor", f"got {self.factor!r}; give a number above 1")

    def expected_iterations(self, networks: ProblemActorCritic, this_round: Round) -> int:
        return _optimizer(networks, this_round.options).iterations

    def solve(
        self, task: ProblemTask, networks: ProblemActorCritic, source: Source, this_round: Round
    ) -> Solving:
        previous = this_round.previous
        if previous is not None and isinstance(previous.state, _Growth):
            growth = previous.state
        else:
            growth = _Growth(self, networks, this_round)
        if this_round.model_changed:
            growth.latest = None
        yield from growth.run_round(source)
        return growth.latest


def _optimizer(networks: ProblemActorCritic, options: FitOptions) -> Optimizer:
    """The user's, or else one whose memory suits the number of weights."""
    if options.optimizer is not None:
        return options.optimizer
    return LevenbergMarquardt() if networks.n_weights <= MOST_FOR_DENSE else MatrixFree()


class _Growth:
    """A fit by `RegionGrowth` in progress: its weights and its box, from round to round."""

    def __init__(
        self, settings: RegionGrowth, networks: ProblemActorCritic, this_round: Round
    ) -> None:
        self.settings = settings
        self.networks = networks
        self.task = networks.task
        self.options = this_round.options
        self.generator = this_round.generator
        self.optimizer = _optimizer(networks, self.options)

        self.weights = networks.weights().detach()
        self.radius = settings.first_radius if self.options.continuation else 1.0
        self.local: Solution | None = None
        self.latest: Solution | None = None
        self._weights_before_box: Tensor | None = None
        self._horizon: float | None = None
        self._follows_paths = False
        self._held_out: Objective | None = None
        self._measures: dict[str, float] = {}

    def run_round(self, source: Source) -> Iterator[Solution]:
        """One round. The first starts at the local solution.

        A Gauss-Newton step cannot see the corner of a ReLU. So the first round fits ReLU networks
        several times, with each max(z, 0) smoothed over a width that falls to zero.
        """
        networks = self.networks
        is_first = self.latest is None and self.options.continuation
        smoothing_widths = [0.0]
        if is_first and uses_relu((networks.critic, networks.actor), self.task.origin[None]):
            smoothing_widths = list(SMOOTHING_WIDTHS)
        try:
            networks.relu_smoothing = smoothing_widths[0]
            if is_first:
                self._start_locally(source)
            for width in smoothing_widths:
                networks.relu_smoothing = width
                yield from self._fit(source)
        finally:
            networks.relu_smoothing = 0.0

    def _start_locally(self, source: Source) -> None:
        self.local = local_solution(self.task, source, self.options, self.settings.local_radius)
        if self.local is not None:
            self.weights = start_at_local(self.networks, self.weights, self.local)

    def _fit(self, source: Source) -> Iterator[Solution]:
        if isinstance(source, Simulator):
            return self._fit_on_simulator(source)
        if isinstance(source, Log):
            return self._fit_on_log(source)
        windows = _coarsened(collected_windows(source.data))
        return self._fit_on_stored(windows, windows.states[:, 0])

    def policy(self, x: Tensor) -> Tensor:
        """The actor within its limits, so that exploration can always lead back from them."""
        return self.task.constrain(self.networks.policy(self.weights, x), x)

    def value(self, x: Tensor) -> Tensor:
        return self.networks.value(self.weights, x)

    def _grow(self) -> None:
        self.radius = min(1.0, self.radius * self.settings.factor)

    # On a simulator, each box gets windows of its own.

    def _fit_on_simulator(self, source: Simulator) -> Iterator[Solution]:
        settings = self.settings
        usual = min(settings.windows + 2 * self.networks.n_weights, settings.most_windows)
        n_windows = self.options.episodes or usual
        # A window takes about a hundred numbers.
        check_array_size("episodes", n_windows * 100, "use fewer")

        for boxes_left in reversed(range(settings.most_boxes)):
            is_region = self.radius == 1
            box = self.task.region.scaled(self.radius)
            n_starts = n_windows if is_region else round(_WINDOWS_WHILE_GROWING * n_windows)
            starts, returning = self._starts(source, box, n_starts)
            if boxes_left == 1:
                self.radius = 1.0
            elif returning >= settings.least_returning:
                self._grow()
            for windows in self._collect(source, starts, box, is_region=is_region):
                yield from self._descend(windows, is_region=is_region)
            if is_region:
                return

    def _collect(
        self, source: Simulator, starts: Tensor, box: Region, *, is_region: bool
    ) -> Iterator[Windows]:
        """The windows to fit in this box, one set after another."""
        sizes = self._exploration_sizes(starts, box)
        if not self.task.kind.advantage_is_measured:
            budget_share = _BUDGET_FOR_REGION if is_region else _BUDGET_WHILE_GROWING
            data = source.episodes(starts, self.policy, sizes, box, budget_share)
            yield _coarsened(collected_windows(data))
            return
        # A measured advantage holds for the critic that it was measured with, so it is renewed.
        for _ in range(_MEASUREMENTS if is_region else 1):
            critic = partial(self.networks.value, self.weights)
            yield measured_windows(
                source,
                starts,
                critic,
                self.policy,
                sizes,
                box,
                _BUDGET_WHILE_GROWING,
                self.generator,
            )

    def _exploration_sizes(self, x: Tensor, box: Region) -> Tensor:
        """Exploration in proportion to each state's cost keeps the errors relative."""
        cost = self.task.cost
        typical_cost = cost.state_cost(box.points(256)).mean().clamp_min(tiny(x))
        relative_cost = cost.size(x, self.policy(x)) / typical_cost
        squared_sizes = relative_cost + _LEAST_EXPLORATION * box.scaled_distance(x).square()
        return squared_sizes.sqrt().clamp_max(_MOST_EXPLORATION)

    def _starts(self, source: Simulator, box: Region, size: int) -> tuple[Tensor, float]:
        """Where to put the windows, and the share of the box from which the state returns."""
        self._measures = {"radius": self.radius}
        self._follows_paths = False
        # A box that no path leaves, and that is fitted closely, already holds every path.
        is_close = self.latest is None or self.latest.error < self.settings.close_error
        if is_close and paths.is_invariant(source, self.policy, box, self.generator):
            return paths.in_box(box, size, self.generator), 1.0
        try:
            rollout = self._roll_out(source, box)
        except OutOfPlantTime:
            return paths.in_box(box, size, self.generator), 1.0

        returning = _share_returning(rollout)
        self._measures["returning"] = returning
        self._follows_paths = True
        if not rollout.rested.any():
            return paths.in_box(box.scaled(0.5), size, self.generator), returning

        # A third of the windows lie in the box, and the rest along the paths that return.
        in_box = paths.in_box(box, size // 3, self.generator)
        if not rollout.rested.all():
            # Where paths are lost, the Bellman error has roots that let them go. So only states
            # with a lower value than any lost start are taken from the box.
            lost_starts = rollout.states[0, ~rollout.rested]
            in_box = in_box[self.value(in_box) < self.value(lost_starts).min()]
        on_paths = paths.along(rollout, box, size - len(in_box), self.generator)
        starts = torch.cat([in_box, on_paths])
        return starts[torch.randperm(size, generator=self.generator)], returning

    def _roll_out(self, source: Simulator, box: Region) -> Rollout:
        """The policy's paths from the box.

        If too few return, the weights from before the last fit are taken up again, provided that
        they bring back clearly more.
        """
        if self._horizon is None:
            self._horizon = paths.horizon(source, self.policy, self.generator)
        rollout = paths.follow(source, self.policy, box, self._horizon, self.generator)
        enough_return = _share_returning(rollout) >= self.settings.least_returning
        if enough_return or self._weights_before_box is None:
            return rollout

        latest_weights = self.weights
        self.weights = self._weights_before_box
        earlier = paths.follow(source, self.policy, box, self._horizon, self.generator)
        if earlier.rested.sum() > paths.CLEARLY_MORE * rollout.rested.sum():
            return earlier
        self.weights = latest_weights
        return rollout

    # On stored data, each box takes the windows that lie in it.

    def _fit_on_stored(
        self, windows: Windows, states: Tensor, log_windows: LogWindows | None = None
    ) -> Iterator[Solution]:
        """`states` say where each window lies."""
        distances = self.task.region.scaled_distance(states)
        self._follows_paths = False
        while self.radius < 1:
            self._measures = {"radius": self.radius}
            inside = windows.select(within_radius(distances, self.radius, _FEWEST_STORED))
            yield from self._descend(inside, is_region=False, log_windows=log_windows)
            self._grow()
        self._measures = {"radius": 1.0}
        finite = windows.select(distances < math.inf)
        yield from self._descend(finite, is_region=True, log_windows=log_windows)

    def _fit_on_log(self, log: Log) -> Iterator[Solution]:
        length = log.steps_in(self.options.window) or log.length_for_noise(_FEWEST_STORED // 4)
        wanted = max(_USUAL_LOG_WINDOWS, 5 * self.networks.n_weights)
        affordable = max(_FEWEST_LOG_WINDOWS, _MOST_LOG_SAMPLES // (length + 1))
        n_windows = min(wanted, affordable)
        # The verdict is tested on more windows than are fitted.
        of_whole_log = log.sample(length, most=10 * n_windows)

        uses_instruments = self.options.instruments
        if uses_instruments is None:
            uses_instruments = log.noise > NOISE_THRESHOLD
        if uses_instruments:
            return self._fit_with_instruments(of_whole_log.thinned(2 * n_windows), of_whole_log)
        chosen = of_whole_log.spread_out(n_windows)
        # The state one sample earlier places a window in a box, since it shares none of its noise.
        return self._fit_on_stored(chosen.windows, chosen.earlier, of_whole_log)

    def _fit_with_instruments(
        self, chosen: LogWindows, of_whole_log: LogWindows
    ) -> Iterator[Solution]:
        """Fit the whole region at once, until what is left of the error is noise."""
        instrumented = InstrumentedLog(self.networks, chosen)
        objective = instrumented.objective
        self._measures = {"radius": 1.0}
        steps = math.ceil(self.optimizer.iterations / 3)

        def is_low_enough(loss: float) -> bool:
            return instrumented.leaves_only_noise(self.weights)

        yield from self._optimise(objective, steps, is_low_enough, objective.windows, of_whole_log)

    # These take the optimiser's steps.

    def _descend(
        self, windows: Windows, *, is_region: bool, log_windows: LogWindows | None = None
    ) -> Iterator[Solution]:
        """Fit the windows of one box, from the present weights."""
        cost_floor = _COST_FLOOR_ON_PATHS if self._follows_paths else _COST_FLOOR_IN_BOX
        windows = relative_windows(self.networks, self.weights, windows, cost_floor)
        is_held_out = torch.arange(windows.size) % _HELD_OUT == _HELD_OUT // 2 - 1
        # The loss plays down large positive errors so that V can have a kink. While the box grows,
        # that would let the fit ignore the new states.
        kink_threshold = self.options.crease if is_region else OUTLIER
        objective = Objective(self.networks, windows.select(~is_held_out), kink_threshold)
        self._held_out = replace(objective, windows=windows.select(is_held_out))
        self._weights_before_box = self.weights

        enough = self.settings.solved_error if is_region else self.settings.close_error / 2
        steps = math.ceil(self._share_of_steps(is_region) * self.optimizer.iterations)
        yield from self._optimise(
            objective, steps, lambda loss: loss < enough**2, windows, log_windows
        )

    def _share_of_steps(self, is_region: bool) -> float:
        """Windows that will soon be replaced get only a share of the optimiser's iterations."""
        if not is_region or self.task.kind.advantage_is_measured:
            return self.settings.growing_steps
        if not self._follows_paths:
            return 1.0
        # However few the rounds, together they get the steps of four.
        rounds = self.options.rounds or self.settings.rounds
        return self.settings.path_steps * max(1, 4 / rounds)

    def _optimise(
        self,
        objective: Objective,
        steps: int,
        is_low_enough: Callable[[float], bool],
        windows: Windows,
        log_windows: LogWindows | None,
    ) -> Iterator[Solution]:
        self.latest = Solution(
            self.weights,
            measures=self._measured,
            windows=windows,
            log_windows=log_windows,
            local=self.local,
            state=self,
        )
        # A new stepper starts with heavy damping, so the networks do not fit the new data alone.
        stepper = self.optimizer.stepper(self.weights, self.generator)
        for step in descend(objective, self.weights, stepper, steps, is_low_enough):
            self.weights = step.weights
            self._measures = self._measures | step.measures
            self.latest = replace(self.latest, weights=step.weights, error=step.loss**0.5)
            yield self.latest

    def _measured(self) -> dict[str, float]:
        """What the progress report shows beside the training error."""
        held_out = self._held_out
        if held_out is None or held_out.windows.size == 0:
            return self._measures
        loss = float(held_out.loss(held_out.error(self.weights)))
        return {"held_out_residual": loss**0.5, **self._measures}


def _share_returning(rollout: Rollout) -> float:
    return float(rollout.rested.double().mean())


def _coarsened(windows: Windows) -> Windows:
    """Three samples of five, where the windows are so short that Simpson's rule is exact enough."""
    weights = windows.quadrature
    # Boole's rule weighs its second sample over four times its first, and the trapezoid rule twice.
    by_boole = weights.shape[-1] == 5 and bool((weights[:, 1] > 4 * weights[:, 0]).all())
    durations = weights.sum(-1)
    if not by_boole or float(durations.max()) * data_rate(windows) > _SMOOTH:
        return windows
    return smooth_windows(windows.states[:, ::2], windows.inputs[:, ::2], durations)
