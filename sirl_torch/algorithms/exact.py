"""Exact solves with continuation, for networks that are linear in their weights."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from sirl_torch._base.algebra import conditioning
from sirl_torch._base.checks import check_array_size
from sirl_torch._base.errors import InputError
from sirl_torch._base.progress import Iterate
from sirl_torch._base.randomness import stream
from sirl_torch.algorithms.algorithm import BatchSolver, Round
from sirl_torch.algorithms.continuation import Continuation
from sirl_torch.algorithms.log_fit import fit_log
from sirl_torch.algorithms.units import natural_region
from sirl_torch.core.windows import Windows
from sirl_torch.nn.structure import is_linear
from sirl_torch.sources.log import Log
from sirl_torch.sources.simulator import Simulator
from sirl_torch.sources.windows import collected_windows

_MOST_WORK = 1e12  # multiplications in one solve, of which a fit takes about a hundred


class ExactSolver(BatchSolver):
    most_rounds = 3
    is_start = False  # of another solver, which needs this region and most of the budget

    def round(self, source: Any) -> Iterator[Iterate]:
        if source.restarts:
            self._collect(source)
        if source.exact:
            yield from self.on_windows(source, collected_windows(source.data))
        else:
            yield from self._on_log(source)

    @property
    def _start(self) -> Iterate:
        if self.latest is not None:
            return self.latest.found
        return Iterate(self.model.weights().detach(), math.inf, math.nan)

    def _collect(self, source: Simulator) -> None:
        size = self.model.n_weights
        episodes = self.options.episodes or max(1000, 3 * size)
        self._refuse_if_large(episodes)
        if self.latest is None and not self.is_start and is_linear(self.model.actor):
            self.task = self.task.over(natural_region(source, self.generator))
            self.model = self.task.actor_critic(self.model.critic, self.model.actor)
        policy = None if self.latest is None else partial(self.model.policy, self._start.weights)
        region, share = self.task.region, 0.1 if self.is_start else 0.999
        source.episodes(region.sample(episodes, self.generator), policy, None, region, share)

    def _refuse_if_large(self, rows: int) -> None:
        """From the memory and the work of one solve, before either is spent."""
        size, key = self.model.n_weights, "episodes" if self.options.episodes else "networks"
        check_array_size(key, 3 * rows * size, "use fewer episodes or terms")
        work = rows * size**2
        if work > _MOST_WORK / 30 and work <= _MOST_WORK and not is_linear(self.model.actor):
            # Dependent terms need a singular value decomposition in place of the normal equations.
            basis = self.model.bases()[0]
            x = self.task.region.sample(2 * basis.n_features, stream(0, "dependence"))
            work *= 30 if conditioning(basis(x)) < 1e-7 else 1
        if work > _MOST_WORK:
            raise InputError(
                key,
                f"{size:,} weights on {rows:,} windows would take too long; use fewer terms",
            )

    def on_windows(self, source: Any, windows: Windows) -> Iterator[Iterate]:
        self._refuse_if_large(windows.size)
        start, path = self._start, Continuation(self.model.on(windows), self.task.discount)
        anew = self.options.continuation and start.discount != self.task.discount
        for found in (path.from_scratch if anew else path.from_nearby)(start.weights):
            self.latest = Round(self.model, found, source, windows)
            yield found

    def _on_log(self, log: Log) -> Iterator[Iterate]:
        options, start = self.options, self._start
        length = log.steps_in(options.window)
        # What the evidence rests on, should the run be stopped before a length is chosen.
        sample = log.sample(length or log.length_for_noise(3 * self.model.n_weights), most=2000)
        self.latest = Round(self.model, start, log, sample.windows, sample)
        estimate, sample = yield from fit_log(
            self.model, log, start.weights, length=length, instruments=options.instruments
        )
        self.latest = replace(
            self.latest,
            found=estimate.found,
            windows=sample.windows,
            sample=sample,
            estimate=estimate,
        )
