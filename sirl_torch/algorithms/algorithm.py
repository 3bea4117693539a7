"""What an algorithm of `fit` is: its base class, what it is given and what it gives."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import torch
from torch import Tensor, nn

from sirl_torch._base.checks import count, flag, positive_or_none
from sirl_torch._base.errors import InputError
from sirl_torch.algorithms.log_fit import Estimate
from sirl_torch.algorithms.optimizers.optimizers import Optimizer
from sirl_torch.core.exploration import Exploration
from sirl_torch.core.windows import Windows
from sirl_torch.identification.ode.identifier import Identifier
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.candidates import Candidate
from sirl_torch.sources.log import LogWindows
from sirl_torch.sources.signals import RandomSteps
from sirl_torch.sources.simulator import Simulator
from sirl_torch.sources.source import Source

MOST_ROUNDS = 1000


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The arguments of `fit` that say how to solve, checked. `fit` describes each one."""

    algorithm: Algorithm | str = "auto"
    optimizer: Optimizer | None = None
    rounds: int | None = None
    episodes: int | None = None
    exploration: Exploration = field(default_factory=RandomSteps)
    window: float | None = None
    continuation: bool = True
    # This is `fit`'s name for the `kink_threshold` of an `Objective`.
    crease: float | None = None
    instruments: bool | None = None
    # This is a model of the plant, or the way to fit one.
    model: Identifier | nn.Module | str | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        positive_or_none("window", self.window)
        positive_or_none("crease", self.crease)
        if self.episodes is not None:
            count("episodes", self.episodes, least=10)
        if self.rounds is not None:
            count("rounds", self.rounds, most=MOST_ROUNDS)
        count("seed", self.seed, least=0)
        flag("continuation", self.continuation)
        if self.instruments is not None:
            flag("instruments", self.instruments)
        if self.optimizer is not None and not isinstance(self.optimizer, Optimizer):
            raise InputError("optimizer", "wrap a torch.optim class in TorchOptimizer")


@dataclass(frozen=True)
class Solution:
    """Weights that an algorithm has found, finally or so far, and what they were fitted to.

    Args:
        weights: (n_weights,): the critic's, and then the actor's.
        error: Their training residual, for the progress report.
        discount: The discount that they solve for, where that is not yet the task's.
        measures: A function that gives further numbers for the progress report, by name.
        windows: Those that were fitted. With them, the verdict can tell a lack of excitation.
        networks: The networks that the weights belong to, where they are not the given ones.
        local: A linear controller that was found on the way. It competes for the result.
        state: Whatever the next round needs. It comes back as `this_round.previous.state`.
        log_windows: The fitted windows of a log, with their instruments.
        estimate: The weights' scatter over resamples of a log.
        tested: Controllers that the algorithm has tested itself, which take the weights' place.

    Examples:
        >>> sirl.Solution(torch.zeros(5), error=0.1).error
        0.1
    """

    weights: Tensor
    error: float = math.nan
    discount: float | None = None
    measures: Callable[[], dict[str, float]] = dict
    windows: Windows | None = None
    networks: ProblemActorCritic | None = None
    local: Solution | None = None
    state: object = None
    log_windows: LogWindows | None = None
    estimate: Estimate | None = None
    tested: Sequence[Candidate] = ()

    def reaches(self, task: ProblemTask) -> bool:
        """Whether it is for the task's own discount."""
        return self.discount is None or self.discount == task.discount


@dataclass(frozen=True)
class Round:
    """What an algorithm is told about the round that it is to solve.

    Attributes:
        options: The user's.
        generator: For every random draw. It goes on from round to round.
        previous: The solution of the round before, or None in the first.
        model_changed: Whether the source is a model that was fitted anew since `previous`.
        effort: The share of a whole round that is worth its time, where more data will follow.

    Examples:
        >>> def first_weights(networks: sirl.ActorCritic, this_round: sirl.Round):
        ...     if this_round.previous is None:
        ...         return networks.weights()
        ...     return this_round.previous.weights
    """

    options: FitOptions
    generator: torch.Generator
    previous: Solution | None = None
    model_changed: bool = False
    effort: float = 1.0


# A round yields its solutions so far, and returns its last one. It returns None if it has none.
Solving = Generator[Solution, None, Solution | None]


class Algorithm(ABC):
    """A way to find the weights from trajectories. Subclasses write `solve`.

    Give one as `fit(algorithm=...)`. It holds its settings and nothing else, so that one instance
    serves any number of fits. `fit` reports its progress, tests each round's controller, and keeps
    the best. It calls `solve` under `torch.no_grad()`.

    Examples:
        >>> class PolicyIteration(sirl.Algorithm):  # The first weights must stabilise the plant.
        ...     def solve(self, task, networks, source, this_round):
        ...         starts = task.region.sample(200, this_round.generator)
        ...         residual = networks.on(source.windows(starts))
        ...         weights = networks.weights()
        ...         for _ in range(20):
        ...             error, regressor = residual.linearise(weights, task.discount)
        ...             weights = weights - torch.linalg.pinv(regressor) @ error
        ...             yield sirl.Solution(weights, float(error.norm()))
        ...         return sirl.Solution(weights)
        >>> sirl.fit(sirl.make_problem("f16"), algorithm=PolicyIteration()).verdict
        'converged'
    """

    # `Result.method` is "label: description; model_use". An empty `model_use` means model-free.
    description = "an algorithm of your own"
    model_use = "it does not say whether it uses a model"
    # Whether it takes its steps by `fit(optimizer=...)`.
    uses_optimizer = True

    # Unless the user gives their number, at most `rounds` are run on a source that restarts. They
    # end after `patience` in a row that each save less than `least_saving` of the closed-loop cost.
    rounds = 1
    patience = 1
    least_saving = 0.0

    @property
    def name(self) -> str:
        """What `Result.algorithm` calls it."""
        return type(self).__name__

    @property
    def label(self) -> str:
        """The words with which `Result.method` begins."""
        return self.name

    def unsupported(
        self, task: ProblemTask, networks: ProblemActorCritic, source: Source
    ) -> str | None:
        """Why it cannot solve this, or None if it can. The arguments are those of `solve`."""
        return None

    def suited_networks(self, networks: ProblemActorCritic, seed: int) -> ProblemActorCritic:
        """The networks that it learns, where the user asked for these."""
        return networks

    def expected_iterations(self, networks: ProblemActorCritic, this_round: Round) -> int:
        """How often `solve` will yield, for the progress bar. It is 0 if that is not known."""
        return 0

    @abstractmethod
    def solve(
        self, task: ProblemTask, networks: ProblemActorCritic, source: Source, this_round: Round
    ) -> Solving:
        """Solve one round. It is a generator.

        Args:
            task: The problem, in deviations from the set point and the trim.
            networks: An `ActorCritic`. Start from `networks.weights()`, and leave its modules
                alone.
            source: Where trajectories come from. If `source.restarts`, it can run the plant from
                any states. Otherwise it holds them as `source.data`.
            this_round: The user's options, the random generator and the previous round's solution.

        Yields:
            The solution so far, after each iteration. If the run is stopped, the last one counts.

        Returns:
            The solution, or None if it has found nothing.
        """


Returned = TypeVar("Returned")


def finished(solving: Generator[Solution, None, Returned]) -> Returned:
    """Run a round to its end without reporting it."""
    while True:
        try:
            next(solving)
        except StopIteration as end:
            return end.value


def as_simulator(source: Source) -> Simulator:
    """The source of an algorithm whose `unsupported` has made sure that it restarts."""
    if not isinstance(source, Simulator):
        raise TypeError(f"a {type(source).__name__} cannot restart")
    return source
