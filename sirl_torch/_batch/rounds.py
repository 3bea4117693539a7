"""Off-policy batch learning, a round of data at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.algebra import rms, tiny
from sirl_torch._base.checks import affordable, count, flag, positive
from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import stream, uniform
from sirl_torch._batch.descent import descend
from sirl_torch._batch.log_fit import Estimate, fit_log
from sirl_torch._batch.optimizers import LevenbergMarquardt, MatrixFree, Optimizer
from sirl_torch._batch.warm_start import lqr_start
from sirl_torch._bellman.continuation import Continuation, Iterate, cost_padding, data_rate
from sirl_torch._bellman.model import Model
from sirl_torch._bellman.trajectories import Trajectories
from sirl_torch._bellman.windows import Windows, collected_windows, smooth_windows
from sirl_torch._networks.deep import MLPCritic
from sirl_torch._simulation.exploration import Exploration, RandomSteps
from sirl_torch._sources.log import Log, Sample
from sirl_torch._sources.simulator import Simulator

_MOST_FOR_DENSE = 3000  # weights, past which the default optimiser is matrix-free
_DEEP_LOG_SAMPLES = 60_000


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """See `fit`."""

    optimizer: Optimizer | None = None
    rounds: int | None = None
    episodes: int | None = None
    exploration: Exploration = field(default_factory=RandomSteps)
    window: float | None = None
    duration: float | None = None
    continuation: bool = True
    crease: float | None = None
    instruments: bool | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for key in ("window", "duration", "crease"):
            if getattr(self, key) is not None:
                positive(key, getattr(self, key))
        if self.episodes is not None:
            count("episodes", self.episodes, least=10)
        if self.rounds is not None:
            count("rounds", self.rounds, most=1000)
        count("seed", self.seed, least=0)
        flag("continuation", self.continuation)
        flag("instruments", False if self.instruments is None else self.instruments)
        if self.optimizer is not None and not isinstance(self.optimizer, Optimizer):
            raise InputError("optimizer", "wrap a torch.optim class in TorchOptimizer")


class BatchFit:
    """Each round starts from the weights of the round before."""

    def __init__(self, model: Model, options: FitOptions) -> None:
        self.model, self.problem, self.options = model, model.problem, options
        self.latest = Iterate(model.weights().detach(), math.inf, math.nan)
        self.refining = False  # whether the weights hold a policy to build on
        self.exact = model.linear and options.optimizer is None
        default = LevenbergMarquardt if model.n_weights <= _MOST_FOR_DENSE else MatrixFree
        self.optimizer = options.optimizer or default()
        self.generator = stream(options.seed, "fit")
        self.windows: Windows | None = None  # what the latest round trained on
        self.held_out: Windows | None = None
        self.sample: Sample | None = None  # of a log
        self.estimate: Estimate | None = None

    def policy(self, x: Tensor) -> Tensor:
        return self.model.policy(self.latest.weights, x)

    def start_elsewhere(self) -> bool:
        """Make the next round start from a linear model's LQR (True), or else from scratch."""
        weights = None
        if self.windows is not None and self.options.continuation:
            weights = lqr_start(self.model, self.windows)
        self.latest, self.refining = Iterate(self.latest.weights, math.inf, math.nan), False
        if weights is not None:
            self.latest = Iterate(weights, self.problem.discount, math.nan)
        return weights is not None

    def round(self, source: Any) -> Iterator[Iterate]:
        """Takes its data from the source at once; the iterates then come one by one."""
        if source.restarts:
            source.episodes(self._starts(source), self.policy if self.refining else None)
        return self._on_collected(source.data) if source.exact else self._on_log(source)

    def _starts(self, source: Simulator) -> Tensor:
        """States over the region; in later deep rounds, also along the policy's paths."""
        problem, size = self.problem, self.model.n_weights
        usual = max(1000, 3 * size) if self.exact else min(max(2000, 4 * size), 8000)
        episodes = self.options.episodes or usual
        affordable(
            "episodes", episodes * (size if self.exact else 100), "use fewer, or fewer terms"
        )
        if self.model.linear:
            return problem.region.sample(episodes, self.generator)
        # A network free to bend at the edge of its data would be at its worst on the boundary.
        starts = problem.region.widened(1.15).sample(episodes, self.generator)
        # In many dimensions few uniform states are near the origin.
        starts[1::4] *= uniform(self.generator, len(starts[1::4]), 1).abs().to(starts)
        if self.refining and self.windows is not None:
            starts[::2] = self._visited(source, 12 / data_rate(self.windows), len(starts[::2]))
        return starts

    def _visited(self, source: Simulator, horizon: float, size: int) -> Tensor:
        region, generator = self.problem.region, self.generator
        paths = source.paths(region.sample(128, generator), self.policy, horizon)
        x = region.wrap(paths.states.flatten(0, 1))
        reach = region.reach(x)
        # Most of a path is spent at rest near the origin, which needs only a few samples.
        chance = torch.where(reach < 2.5, reach.clamp(1e-6, 0.3), 0.0).cpu()
        chosen = torch.multinomial(chance, size, replacement=True, generator=generator)
        return x[chosen] + 0.03 * region.sample(size, generator)

    def _on_collected(self, data: Trajectories) -> Iterator[Iterate]:
        windows = collected_windows(data)
        if self.exact:
            affordable("data", windows.size * self.model.n_weights, "use fewer episodes or terms")
            self.windows = windows
            path = Continuation(self.model.on(windows), self.problem.discount)
            solve = path.from_scratch if self._from_scratch else path.from_nearby
            yield from self._track(solve(self.latest.weights))
            return
        held = torch.arange(windows.size) % 10 == 9
        windows = self._normalised(_coarsened(windows))
        yield from self._descend(windows.select(~held), windows.select(held))

    def _on_log(self, log: Log) -> Iterator[Iterate]:
        options, size = self.options, self.model.n_weights
        length = None if options.window is None else max(1, round(options.window / log.step))
        if self.exact:
            # What the evidence rests on, should the run be stopped before a length is chosen.
            self.sample = log.sample(length or log.length_for_noise(3 * size), most=2000)
            self.windows = self.sample.windows
            self.estimate, self.sample = yield from fit_log(
                self.model, log, self.latest.weights, length=length, instruments=options.instruments
            )
            self.latest, self.windows = self.estimate.found, self.sample.windows
            self.refining = True
            return
        length = length or log.length_for_noise(50)
        most = min(max(3000, 5 * size), max(500, _DEEP_LOG_SAMPLES // (length + 1)))
        self.sample = log.sample(length, most=10 * most)
        trained, held = (part.spread_out(most) for part in self.sample.split())
        yield from self._descend(self._normalised(trained.windows), self._normalised(held.windows))

    @property
    def _from_scratch(self) -> bool:
        return self.options.continuation and self.latest.discount != self.problem.discount

    def _descend(self, windows: Windows, held_out: Windows) -> Iterator[Iterate]:
        self.windows, self.held_out, critic = windows, held_out, self.model.critic
        if isinstance(critic, MLPCritic) and not windows.states.is_meta:
            x = windows.states[:, 0]
            critic.calibrate(x, self.problem.cost.state_cost(x).mean() / data_rate(windows))
        yield from self._track(
            descend(
                self.model,
                windows,
                self.latest.weights,
                self.optimizer,
                self.generator,
                iterations=math.ceil(self.optimizer.iterations / (3 if self.refining else 1)),
                continuation=self._from_scratch,
                crease=self.options.crease,
            )
        )

    def _track(self, iterates: Iterator[Iterate]) -> Iterator[Iterate]:
        for self.latest in iterates:
            yield replace(self.latest, measures=self._measures)
        self.refining = True

    def _measures(self) -> dict[str, float]:
        if self.held_out is None:
            return {}
        error = self.model.on(self.held_out).error(self.latest.weights, self.latest.discount)
        return {"held_out_residual": float(rms(error))}

    def _normalised(self, windows: Windows) -> Windows:
        """Weighted to a cost of about 1, and halfway to a relative error, so small states count."""
        windows = windows.weighted(1 / windows.quadrature.sum(-1))
        x, cost = windows.states, self.problem.cost
        rate = cost(x, self.problem.clip(self.policy(x))) if self.refining else cost.state_cost(x)
        size = windows.integrate(rate) + 5 * cost_padding(self.model, windows)
        typical = size.mean().clamp_min(tiny(size))
        return windows.weighted(1.5 * (0.05 + size / typical).rsqrt() / typical)


def _coarsened(windows: Windows) -> Windows:
    """Three samples of five, where the windows are so short that Simpson's rule is exact enough."""
    span, weights = windows.quadrature.sum(-1), windows.quadrature
    smooth = weights.shape[-1] == 5 and bool((weights[:, 1] > 4 * weights[:, 0]).all())
    if not smooth or float(span.max()) * data_rate(windows) > 0.02:
        return windows
    return smooth_windows(windows.states[:, ::2], windows.inputs[:, ::2], span)
