"""Deep networks: from the local solution, outward over a growing region.

Far from the set point the residual has many roots, and most destabilise. The right one is known
near the set point, and each stage extends it a little, to states whose paths lead into the known.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny
from sirl_torch._base.checks import affordable
from sirl_torch._base.derivatives import curvature_at_origin, gain_at_origin
from sirl_torch._batch import paths
from sirl_torch._batch.exact import ExactSolver
from sirl_torch._batch.solver import BatchSolver, FitOptions, Round
from sirl_torch._bellman.continuation import Iterate, data_rate, orthonormal
from sirl_torch._bellman.model import Model
from sirl_torch._bellman.objective import OUTLIER, Objective, relative
from sirl_torch._bellman.start import FIRST_RADIUS, start_at
from sirl_torch._bellman.windows import Windows, collected_windows, smooth_windows
from sirl_torch._networks.bases import small_polynomial
from sirl_torch._networks.deep import MLPCritic
from sirl_torch._networks.players import members
from sirl_torch._networks.presets import quadratic_networks
from sirl_torch._optimize.optimizers import LevenbergMarquardt, MatrixFree
from sirl_torch._problems.problem import Problem
from sirl_torch._problems.region import Region
from sirl_torch._simulation.rollout import Rollout
from sirl_torch._sources.log import Log, Sample
from sirl_torch._sources.simulator import OutOfPlantTime, Simulator

_MOST_FOR_DENSE = 3000  # weights, past which the default optimiser is matrix-free
_LOCAL_RADIUS, _GROWTH, _RETURNING, _MOST_STAGES = 0.02, 1.36, 0.7, 10
_CLOSE, _SOLVED = 3e-3, 1e-7  # of the cost
_LOG_SAMPLES, _SEARCHES = 60_000, 5


class GrowthSolver(BatchSolver):
    most_rounds, patience = 9, 3

    def __init__(self, model: Model, options: FitOptions) -> None:
        super().__init__(model, options)
        default = LevenbergMarquardt if model.n_weights <= _MOST_FOR_DENSE else MatrixFree
        self.optimizer = options.optimizer or default()
        self.weights = model.weights().detach()
        self.radius = FIRST_RADIUS if options.continuation else 1.0
        self._measures: dict[str, float] = {}
        self._held_out: Objective | None = None
        self._before: Tensor | None = None  # the weights from which the latest stage began
        self._horizon: float | None = None

    @property
    def expected(self) -> int:
        return self.optimizer.iterations

    def policy(self, x: Tensor) -> Tensor:
        # Within the limits, so that exploration can always lead back from them.
        return self.problem.clip(self.model.policy(self.weights, x), x)

    def round(self, source: Any) -> Iterator[Iterate]:
        if self.latest is None and self.options.continuation:
            self._start_locally(source)
        if source.restarts:
            yield from self._on_simulator(source)
        elif source.exact:
            yield from self._on_windows(source, _coarsened(collected_windows(source.data)))
        else:
            yield from self._on_log(source)

    def _start_locally(self, source: Any) -> None:
        """The model-free quadratic fit, on what the source has nearest to the set point."""
        region, options = self.problem.region, replace(self.options, episodes=None, rounds=1)
        near = region.scaled(_LOCAL_RADIUS) if source.restarts else region
        solver = ExactSolver(_local_model(self.problem.over(near)), options)
        solver.is_start = True
        if source.exact and not source.restarts:
            windows = collected_windows(source.data)
            order = region.reach(windows.states[:, 0]).argsort()
            size = max(len(order) // 10, 10 * solver.model.n_weights)
            iterates = solver.on_windows(source, windows.select(order[:size]))
        else:
            iterates = solver.round(source)
        for _ in iterates:
            pass
        if (found := solver.latest) is not None:
            self.local = replace(found, model=_local_model(self.problem))
            pairs = zip(*map(members, found.model.networks(found.found.weights)), strict=True)
            origin, local = self.problem.set_point, []
            for own, (critic, actor) in zip(members(self.model.critic), pairs, strict=True):
                local.append((curvature_at_origin(critic, origin), gain_at_origin(actor, origin)))
                if isinstance(own, MLPCritic):
                    own.calibrate(local[-1][0])
            P, K = (torch.stack(parts) for parts in zip(*local, strict=True))
            self.weights = start_at(self.model, self.weights, P, K)

    def _on_simulator(self, source: Simulator) -> Iterator[Iterate]:
        size = self.options.episodes or min(2000 + 2 * self.model.n_weights, 8000)
        affordable("episodes", size * 100, "use fewer")
        for stage in range(1, _MOST_STAGES + 1):
            whole = self.radius == 1
            box, share = self.problem.region.scaled(self.radius), 1.0 if whole else 0.6
            x, returning = self._states(source, box, round(share * size))
            if not whole and (returning >= _RETURNING or stage == _MOST_STAGES - 1):
                self.radius = 1.0 if stage == _MOST_STAGES - 1 else min(1.0, _GROWTH * self.radius)
            # Exploration in proportion to each state's cost keeps the errors relative.
            typical = self.problem.cost.state_cost(box.points(256)).mean().clamp_min(tiny(x))
            rate = self.problem.cost.size(x, self.policy(x)) / typical
            sizes = (rate + 0.1 * box.reach(x).square()).sqrt().clamp_max(10)
            if self.problem.curved:
                yield from self._on_searches(source, x, sizes, box)
            else:
                data = source.episodes(x, self.policy, sizes, box, 0.3 if whole else 0.1)
                yield from self._descend(source, _coarsened(collected_windows(data)), whole=whole)
            if whole:
                return

    def _on_searches(
        self, source: Simulator, x: Tensor, sizes: Tensor, box: Region
    ) -> Iterator[Iterate]:
        """A measured advantage holds for the critic that it was measured with, so it is renewed."""
        whole = box.scale.equal(self.problem.region.scale)
        for _ in range(_SEARCHES if whole else 1):
            networks = partial(self.model.value, self.weights), self.policy
            windows = source.searched(x, networks, sizes, box, 0.1, self.generator)
            yield from self._descend(source, windows, whole=whole)

    def _states(self, source: Simulator, box: Region, size: int) -> tuple[Tensor, float]:
        """Where to put the windows, and the share of the box from which the state returns."""
        self._measures = {"radius": self.radius}
        # A box that no path leaves, and that is fitted closely, already holds every path.
        close = self.latest is None or self.latest.found.error < _CLOSE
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
        if found.rested.double().mean() < _RETURNING and self._before is not None:
            latest, self.weights = self.weights, self._before
            earlier = paths.follow(source, self.policy, box, self._horizon, self.generator)
            if earlier.rested.sum() > 1.2 * found.rested.sum():
                return earlier
            self.weights = latest
        return found

    def _stages(self, reach: Tensor) -> Iterator[tuple[Tensor, bool]]:
        """For stored data: the windows within each radius, and whether that is all of them."""
        least = reach.sort().values[min(len(reach) - 1, 200)]
        while self.radius < 1:
            self._measures = {"radius": self.radius}
            yield reach <= least.clamp_min(self.radius), False
            self.radius = min(1.0, _GROWTH * self.radius)
        self._measures = {"radius": 1.0}
        yield reach < math.inf, True

    def _on_windows(self, source: Any, windows: Windows) -> Iterator[Iterate]:
        for inside, whole in self._stages(self.problem.region.reach(windows.states[:, 0])):
            yield from self._descend(source, windows.select(inside), whole=whole)

    def _on_log(self, log: Log) -> Iterator[Iterate]:
        options, size = self.options, self.model.n_weights
        length = log.steps_in(options.window) or log.length_for_noise(50)
        most = min(max(3000, 5 * size), max(500, _LOG_SAMPLES // (length + 1)))
        whole_log = log.sample(length, most=10 * most)
        noisy = log.noise > 1e-4 if options.instruments is None else options.instruments
        if not noisy:
            sample = whole_log.spread_out(most)
            for inside, whole in self._stages(self.problem.region.reach(sample.earlier)):
                windows = sample.windows.select(inside)
                yield from self._descend(log, windows, whole=whole, sample=whole_log)
            return
        # Noise in the states biases least squares, so only E's sums against instruments count.
        sample, n = whole_log.thinned(2 * most), self.problem.n_states
        bases = (small_polynomial(n, terms).to(sample.earlier.device) for terms in (30, 15))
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
        cost = windows.integrate(self.problem.cost.size(windows.states, windows.inputs)).mean()
        return cost.clamp_min(tiny(cost)).expand(windows.size)

    def _descend(
        self, source: Any, windows: Windows, *, whole: bool, sample: Sample | None = None
    ) -> Iterator[Iterate]:
        # Paths change with the policy, so their windows get few steps, and further rounds.
        following, rounds = "returning" in self._measures, self.options.rounds or self.most_rounds
        share = max(1 / 6, 2 / 3 / rounds) if following else 1.0
        share = share if whole and not self.problem.curved else 1 / 13
        windows = relative(self.model, self.weights, windows, 0.003 if following else 0.3)
        held = torch.arange(windows.size) % 20 == 9
        # Until the region is whole, a crease would be an excuse to give up on part of it.
        crease = self.options.crease if whole else OUTLIER
        objective, self._before = Objective(self.model, windows.select(~held), crease), self.weights
        self.latest = Round(self.model, self._iterate(math.nan), source, windows, sample)
        self._held_out = replace(objective, windows=windows.select(held))
        # A stage that is solved more finely than it needs bends the weights to its small box.
        enough = _SOLVED if whole else _CLOSE / 2
        steps = math.ceil(share * self.expected)
        yield from self._improve(objective, steps, lambda error: error < enough)

    def _improve(
        self, objective: Objective, steps: int, enough: Callable[[float], bool]
    ) -> Iterator[Iterate]:
        # Fresh data start with heavy damping, which keeps a network from fitting them alone.
        error, take = math.inf, self.optimizer.stepper(self.weights, self.generator)
        for step in range(steps):
            if enough(error):
                return
            moved, loss, measures = take(objective, self.weights, step / steps)
            if not moved.isfinite().all():
                return
            self.weights, self._measures = moved, self._measures | measures
            found = self._iterate(error := loss**0.5)
            self.latest = self.latest and replace(self.latest, found=found)
            yield found

    def _iterate(self, error: float) -> Iterate:
        return Iterate(self.weights, self.problem.discount, error, self._measured)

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
    if not smooth or float(span.max()) * data_rate(windows) > 0.02:
        return windows
    return smooth_windows(windows.states[:, ::2], windows.inputs[:, ::2], span)


def _local_model(problem: Problem) -> Model:
    return Model(problem, *quadratic_networks(problem)).to(problem.like)
