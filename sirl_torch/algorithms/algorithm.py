"""What the batch solvers share: their options, and rounds as their unit of work."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from sirl_torch._base.checks import count, flag, positive
from sirl_torch._base.errors import InputError
from sirl_torch._base.progress import Iterate
from sirl_torch._base.randomness import stream
from sirl_torch.algorithms.log_fit import Estimate
from sirl_torch.algorithms.optimizers.optimizers import Optimizer
from sirl_torch.core.exploration import Exploration
from sirl_torch.core.windows import Windows
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.sources.log import LogWindows
from sirl_torch.sources.signals import RandomSteps
from sirl_torch.sources.source import Source


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """See `fit`."""

    optimizer: Optimizer | None = None
    rounds: int | None = None
    episodes: int | None = None
    exploration: Exploration = field(default_factory=RandomSteps)
    window: float | None = None
    continuation: bool = True
    crease: float | None = None
    instruments: bool | None = None
    model: Any = None
    seed: int = 0

    def __post_init__(self) -> None:
        for key in ("window", "crease"):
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


@dataclass(frozen=True)
class Round:
    """Weights, and what they were fitted to."""

    model: ProblemActorCritic
    found: Iterate
    source: Source
    windows: Windows
    sample: LogWindows | None = None  # of a log
    estimate: Estimate | None = None


class BatchSolver:
    """`rounds` gives each round as its iterates. `latest` is then that round, as far as it got."""

    most_rounds: int  # that are run unasked
    patience = 1  # rounds in a row that do not help, after which no more are
    effort = 1.0  # the share of a whole round that is worth its time, where more data will follow
    worthwhile = 0.0  # the least share of the closed-loop cost that a round must save, to help

    def __init__(self, model: ProblemActorCritic, options: FitOptions) -> None:
        self.model, self.task, self.options = model, model.task, options
        self.generator = stream(options.seed, "fit")
        self.latest: Round | None = None
        self.local: Round | None = None  # a linear controller that was found on the way

    @classmethod
    def suited(cls, model: ProblemActorCritic, seed: int) -> ProblemActorCritic:
        """The networks that this solver learns, where these were asked for."""
        return model

    @property
    def expected(self) -> int:
        """The iterates in a round, or 0 if that is not known ahead."""
        return 0

    def go_on_from(self, weights: Tensor) -> None:
        """Weights of an earlier run. A solver that finds its own start has no use for them."""

    def rounds(self, sources: Sequence[Any]) -> Iterator[Iterator[Iterate]]:
        """The first round takes the first source, and the others the last."""
        for number in range(
            self.options.rounds or (self.most_rounds if sources[0].restarts else 1)
        ):
            yield self.round(sources[-1 if number else 0])

    def round(self, source: Any) -> Iterator[Iterate]:
        raise NotImplementedError
