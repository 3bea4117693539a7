"""Deep networks: from the local solution, outward over a growing region."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.algebra import orthonormal, tiny
from sirl_torch._base.budget import OutOfPlantTime
from sirl_torch._base.checks import check_array_size
from sirl_torch._base.progress import Iterate
from sirl_torch.algorithms import paths
from sirl_torch.algorithms.algorithm import FitOptions, Round
from sirl_torch.algorithms.growth_schedule import GROWTH, within_radius
from sirl_torch.algorithms.local import LocallyStarted
from sirl_torch.algorithms.objective import OUTLIER, Objective, relative
from sirl_torch.algorithms.optimizers.gauss_newton import descend
from sirl_torch.algorithms.optimizers.optimizers import (
    MOST_FOR_DENSE,
    LevenbergMarquardt,
    MatrixFree,
)
from sirl_torch.core.region import Region
from sirl_torch.core.windows import Windows, smooth_windows
from sirl_torch.nn.bases import small_polynomial
from sirl_torch.nn.corners import CORNER_WIDTHS, has_corners
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.sources.log import NOISE_THRESHOLD, Log, LogWindows
from sirl_torch.sources.rollout import Rollout
from sirl_torch.sources.simulator import Simulator
from sirl_torch.sources.windows import collected_windows, data_rate

_WINDOWS, _MOST_WINDOWS = 2000, 8000  # in a stage, with two more for each weight
_WHILE_GROWING = 0.6  # of those, for a box that is not yet the region
_FEWEST_STORED = 200  # windows in a stage; fewer would be fitted by heart
_BUDGET_SHARES = 0.1, 0.3  # of the plant time that is left, for a growing box and for the region
_SEARCHES = 5  # for the best input, in a round on the whole region
_HELD_OUT = 20  # one window in so many
# Added to each window's cost, as shares of their mean, so that those near the set point do not
# swamp the rest. Along paths, the cost spans orders of magnitude that must all count.
_FLOOR_IN_BOX, _FLOOR_ON_PATHS = 0.3, 0.003
_LEAST_EXPLORATION, _MOST_EXPLORATION = 0.1, 10.0  # for states that cost nothing, or very much
_LOG_SAMPLES, _LOG_WINDOWS = 60_000, (500, 3000)  # these bound the work of a step on a log
_INSTRUMENTS = 30, 15  # terms, of the kind of the critic and of the actor
_SMOOTH = 0.02  # a window, over the time of the motion, that Simpson's rule integrates exactly


class GrowthSolver(LocallyStarted):
    most_rounds, patience, worthwhile = 9, 3, 2e-3

    def __init__(self, model: ProblemActorCritic, options: FitOptions) -> None:
        super().__init__(model, options)
        default = LevenbergMarquardt if model.n_weights <= MOST_FOR_DENSE else MatrixFree
        self.optimizer = options.optimizer or default()
        self.radius = GROWTH.first_radius if options.continuation else 1.0
        self._measures: dict[str, float] = {}
        self._held_out: Objective | None = None
        self._before: Tensor | None = None  # the weights from which the latest stage began
        self._horizon: float | None = None

    @property
    def expected(self) -> int:
        return self.optimizer.iterations

    def policy(self, x: Tensor) -> Tensor:
        # Within the limits, so that exploration can always lead back from them.
        return self.task.constrain(self.model.policy(self.weights, x), x)

    def round(self, source: Any) -> Iterator[Iterate]:
        model, first = self.model, self.latest is None and self.options.continuation
        cornered = first and has_corners((model.critic, model.actor), self.task.origin[None])
        try:
            for number, width in enumerate(CORNER_WIDTHS if cornered else [0.0]):
                model.rounding = width
                if first and not number:
                    self.find_local(source)
                if source.restarts:
                    yield from self._on_simulator(source)
                elif source.exact:
                    yield from self._on_windows(source, _coarsened(collected_windows(source.data)))
                else:
                    yield from self._on_log(source)
        finally:
            model.rounding = 0.0

    def _on_simulator(self, source: Simulator) -> Iterator[Iterate]:
        size = self.options.episodes or min(_WINDOWS + 2 * self.model.n_weights, _MOST_WINDOWS)
        check_array_size("episodes", size * 100, "use fewer")
        for stages_left in reversed(range(GROWTH.most_stages)):
            whole = self.radius == 1
            box, share = self.task.region.scaled(self.radius), 1.0 if whole else _WHILE_GROWING
            x, returning = self._states(source, box, round(share * size))
            if returning >= GROWTH.least_returning or stages_left == 1:
                self.radius = 1.0 if stages_left == 1 else GROWTH.grown(self.radius)
            # Exploration in proportion to each state's cost keeps the errors relative.
            typical = self.task.cost.state_cost(box.points(256)).mean().clamp_min(tiny(x))
            rate = self.task.cost.size(x, self.policy(x)) / typical
            sizes = (
                (rate + _LEAST_EXPLORATION * box.scaled_distance(x).square())
                .sqrt()
                .clamp_max(_MOST_EXPLORATION)
            )
            if self.task.kind.advantage_is_measured:
                yield from self._on_searches(source, x, sizes, box)
            else:
                data = source.episodes(x, self.policy, sizes, box, _BUDGET_SHARES[whole])
                yield from self._descend(source, _coarsened(collected_windows(data)), whole=whole)
            if whole:
                return

    def _on_searches(
        self, source: Simulator, x: Tensor, sizes: Tensor, box: Region
    ) -> Iterator[Iterate]:
        """A measured advantage holds for the critic that it was measured with, so it is renewed."""
        whole = box.scale.equal(self.task.region.scale)
        for _ in range(_SEARCHES if whole else 1):
            networks = partial(self.model.value, self.weights), self.policy
            windows = source.searched(x, networks, sizes, box, _BUDGET_SHARES[0], self.generator)
            yield from self._descend(source, windows, whole=whole)

    def _states(self, source: Simulator, box: Region, size: int) -> tuple[Tensor, float]:
        """Where to put the windows, and the share of the box from which the state returns."""
        self._measures = {"radius": self.radius}
        # A box that no path leaves, and that is fitted closely, already holds every path.
        close = self.latest is None or self.latest.found.error < GROWTH.close_error
        if close and paths.keeps_in(source, self.policy, box, self.generator):
            return paths.in_box(box, size, self.generator), 1.0
        try:
            found = self._paths(source, box)
        except OutOfPlantTime:
            return paths.in_box(box, size, self.generator), 1.0
        returning = self._measures["returning"] = float(found.rested.double().mean())
        if not found.rested.any():
            return paths.in_box(box.scaled(0.5), size, self.generator), returning
        # Where paths are lost, the residual has roots that let them go; so only states with a
        # lower value than any lost start are taken from the box.
        x = paths.in_box(box, size // 3, self.generator)
        if not found.rested.all():
            value = partial(self.model.value, self.weights)
            x = x[value(x) < value(found.states[0, ~found.rested]).min()]
        x = torch.cat([x, paths.along(found, box, size - len(x), self.generator)])
        return x[torch.randperm(size, generator=self.generator)], returning

    def _paths(self, source: Simulator, box: Region) -> Rollout:
        """The policy's paths. A stage that has lost many of them is undone."""
        self._horizon = self._horizon or paths.horizon(source, self.policy, self.generator)
        found = paths.follow(source, self.policy, box, self._horizon, self.generator)
        if found.rested.double().mean() < GROWTH.least_returning and self._before is not None:
            latest, self.weights = self.weights, self._before
            earlier = paths.follow(source, self.policy, box, self._horizon, self.generator)
            if earlier.rested.sum() > paths.CLEARLY_MORE * found.rested.sum():
                return earlier
            self.weights = latest
        return found

    def _stages(self, reach: Tensor) -> Iterator[tuple[Tensor, bool]]:
        """For stored data: the windows within each radius, and whether that is all of them."""
        while self.radius < 1:
            self._measures = {"radius": self.radius}
            yield within_radius(reach, self.radius, _FEWEST_STORED), False
            self.radius = GROWTH.grown(self.radius)
        self._measures = {"radius": 1.0}
        yield reach < math.inf, True

    def _on_windows(self, source: Any, windows: Windows) -> Iterator[Iterate]:
        for inside, whole in self._stages(self.task.region.scaled_distance(windows.states[:, 0])):
            yield from self._descend(source, windows.select(inside), whole=whole)

    def _on_log(self, log: Log) -> Iterator[Iterate]:
        options, size = self.options, self.model.n_weights
        length = log.steps_in(options.window) or log.length_for_noise(_FEWEST_STORED // 4)
        most = min(
            max(_LOG_WINDOWS[1], 5 * size), max(_LOG_WINDOWS[0], _LOG_SAMPLES // (length + 1))
        )
        whole_log = log.sample(length, most=10 * most)
        noisy = log.noise > NOISE_THRESHOLD if options.instruments is None else options.instruments
        if not noisy:
            sample = whole_log.spread_out(most)
            for inside, whole in self._stages(self.task.region.scaled_distance(sample.earlier)):
                windows = sample.windows.select(inside)
                yield from self._descend(log, windows, whole=whole, sample=whole_log)
            return
        # Noise in the states biases least squares, so only E's sums against instruments count.
        sample, n = whole_log.thinned(2 * most), self.task.n_states
        bases = (small_polynomial(n, terms).to(sample.earlier.device) for terms in _INSTRUMENTS)
        moments = orthonormal(sample.instruments(*bases)).T
        windows = sample.windows.weighted(1 / self._usual_cost(sample.windows))
        objective = Objective(self.model, windows, moments=moments / len(moments.T) ** 0.5)

        def is_noise(_: float) -> bool:
            """Whether the sums are no larger than the scatter between the log's stretches."""
            terms = (moments * replace(objective, moments=None).error(self.weights)).T
            parts = terms.new_zeros(int(sample.stretch.max()) + 1, len(moments))
            parts = parts.index_add(0, sample.stretch, terms)
            return bool(parts.sum(0).square().sum() <= 1.5 * len(parts) * parts.var(0).sum())

        self._measures = {"radius": 1.0}
        self.latest = Round(self.model, self._iterate(math.nan), log, windows, whole_log)
        yield from self._improve(objective, math.ceil(self.expected / 3), is_noise)

    def _usual_cost(self, windows: Windows) -> Tensor:
        cost = windows.integrate(self.task.cost.size(windows.states, windows.inputs)).mean()
        return cost.clamp_min(tiny(cost)).expand(windows.size)

    def _descend(
        self, source: Any, windows: Windows, *, whole: bool, sample: LogWindows | None = None
    ) -> Iterator[Iterate]:
        following, rounds = "returning" in self._measures, self.options.rounds or self.most_rounds
        # Few rounds of paths still get four times the steps of one between them.
        share = GROWTH.path_steps * max(1, 4 / rounds) if following else 1.0
        if not whole or self.task.kind.advantage_is_measured:  # these windows are soon replaced
            share = GROWTH.growing_steps
        windows = relative(
            self.model, self.weights, windows, _FLOOR_ON_PATHS if following else _FLOOR_IN_BOX
        )
        held = torch.arange(windows.size) % _HELD_OUT == _HELD_OUT // 2 - 1
        # The loss discounts large positive residuals so that V can have a kink. While the region
        # grows, that would let the fit ignore the new states.
        crease = self.options.crease if whole else OUTLIER
        objective, self._before = Objective(self.model, windows.select(~held), crease), self.weights
        self.latest = Round(self.model, self._iterate(math.nan), source, windows, sample)
        self._held_out = replace(objective, windows=windows.select(held))
        enough = GROWTH.solved_error if whole else GROWTH.close_error / 2
        steps = math.ceil(share * self.expected)
        yield from self._improve(objective, steps, lambda loss: loss < enough**2)

    def _improve(
        self, objective: Objective, steps: int, enough: Callable[[float], bool]
    ) -> Iterator[Iterate]:
        # Fresh data start with heavy damping, which keeps a network from fitting them alone.
        stepper = self.optimizer.stepper(self.weights, self.generator)
        for weights, loss, measures in descend(objective, self.weights, stepper, steps, enough):
            self.weights, self._measures = weights, self._measures | measures
            found = self._iterate(loss**0.5)
            self.latest = self.latest and replace(self.latest, found=found)
            yield found

    def _iterate(self, error: float) -> Iterate:
        return Iterate(self.weights, self.task.discount, error, self._measured)

    def _measured(self) -> dict[str, float]:
        held = self._held_out
        if held is None or not held.windows.size:
            return self._measures
        loss = float(held.loss(held.error(self.weights)))
        return {"held_out_residual": loss**0.5, **self._measures}


def _coarsened(windows: Windows) -> Windows:
    """Three samples of five, where the windows are so short that Simpson's rule is exact enough."""
    span, weights = windows.quadrature.sum(-1), windows.quadrature
    smooth = weights.shape[-1] == 5 and bool((weights[:, 1] > 4 * weights[:, 0]).all())
    if not smooth or float(span.max()) * data_rate(windows) > _SMOOTH:
        return windows
    return smooth_windows(windows.states[:, ::2], windows.inputs[:, ::2], span)
