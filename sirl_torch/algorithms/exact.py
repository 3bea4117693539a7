"""Exact solves with continuation, for networks that are linear in their weights."""

import math
from dataclasses import dataclass, replace
from functools import partial

from sirl_torch._base.algebra import conditioning
from sirl_torch._base.checks import check_array_size, count, flag, share
from sirl_torch._base.errors import InputError
from sirl_torch._base.progress import Iterate
from sirl_torch._base.randomness import stream
from sirl_torch.algorithms.algorithm import MOST_ROUNDS, Algorithm, Round, Solution, Solving
from sirl_torch.algorithms.continuation import Continuation
from sirl_torch.algorithms.log_fit import fit_log
from sirl_torch.algorithms.units import natural_region
from sirl_torch.core.windows import Windows
from sirl_torch.nn.structure import is_linear
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.log import Log
from sirl_torch.sources.simulator import Simulator
from sirl_torch.sources.source import Source
from sirl_torch.sources.windows import collected_windows

# One solve may take this many multiplications. A fit takes about a hundred solves.
_MOST_WORK = 1e12
# A basis that is conditioned worse than this has dependent terms. They need a singular value
# decomposition in place of the normal equations, which takes this many times the work.
_DEPENDENT = 1e-7
_WORK_OF_DEPENDENT_TERMS = 30
# A fit of a log that is stopped before it has chosen a window length is tested on so many windows.
_WINDOWS_IF_STOPPED = 2000


@dataclass(frozen=True, kw_only=True)
class ExactSolve(Algorithm):
    """Gauss-Newton steps on the Bellman error, which are steps of policy iteration.

    It needs networks that are linear in their weights, and no stabilising start: it solves at a
    large discount, where the right root is near zero weights, and follows that root down.

    Args:
        rounds: The most that are run unasked. Each later one collects under the policy so far.
        fewest_windows: In a round on a simulator.
        windows_per_weight: In such a round, if that gives more.
        budget_share: The most of the remaining plant time that a round spends.
        balances_states: Whether to rescale a linear plant's region if that is badly out of shape.

    Examples:
        >>> sirl.fit(problem, algorithm=sirl.ExactSolve(fewest_windows=100)).algorithm
        'exact, because it was asked for'
    """

    rounds: int = 3
    fewest_windows: int = 1000
    windows_per_weight: int = 3
    budget_share: float = 0.999
    balances_states: bool = True

    name = "exact"
    label = "fit"
    description = "the Bellman equation is solved exactly"
    model_use = ""
    uses_optimizer = False

    def __post_init__(self) -> None:
        count("rounds", self.rounds, most=MOST_ROUNDS)
        count("fewest_windows", self.fewest_windows, least=10)
        count("windows_per_weight", self.windows_per_weight)
        share("budget_share", self.budget_share)
        flag("balances_states", self.balances_states)

    def unsupported(
        self, task: ProblemTask, networks: ProblemActorCritic, source: Source
    ) -> str | None:
        if not networks.linear:
            return "it needs a Critic and an Actor over frozen bases"
        if task.kind.advantage_is_measured:
            return (
                "it needs a plant that is affine in its input, and a cost that is quadratic in it"
            )
        return None

    def solve(
        self, task: ProblemTask, networks: ProblemActorCritic, source: Source, this_round: Round
    ) -> Solving:
        if this_round.model_changed:
            # A solve from scratch takes no longer than one from the last model's weights.
            this_round = replace(this_round, previous=None)
        if this_round.previous is not None:
            networks = this_round.previous.networks or networks

        if isinstance(source, Log):
            return (yield from self._solve_on_log(networks, source, this_round))
        if isinstance(source, Simulator):
            networks = self._collect(networks, source, this_round)
        windows = collected_windows(source.data)
        return (yield from self.solve_on_windows(networks, windows, this_round))

    def _collect(
        self, networks: ProblemActorCritic, source: Simulator, this_round: Round
    ) -> ProblemActorCritic:
        """Run one window from each of many random states. It gives the networks for that region."""
        usual = max(self.fewest_windows, self.windows_per_weight * networks.n_weights)
        n_episodes = this_round.options.episodes or usual
        _refuse_if_too_large(networks, n_episodes, this_round)

        policy = None
        if this_round.previous is not None:
            policy = partial(networks.policy, this_round.previous.weights)
        elif self.balances_states and is_linear(networks.actor):
            task = networks.task.over(natural_region(source, this_round.generator))
            networks = task.actor_critic(networks.critic, networks.actor)

        region = networks.task.region
        starts = region.sample(n_episodes, this_round.generator)
        source.episodes(starts, policy, None, region, self.budget_share)
        return networks

    def solve_on_windows(
        self, networks: ProblemActorCritic, windows: Windows, this_round: Round
    ) -> Solving:
        """The round on windows that are at hand, and free of noise."""
        _refuse_if_too_large(networks, windows.size, this_round)
        task = networks.task
        previous = this_round.previous
        weights = networks.weights().detach() if previous is None else previous.weights
        is_near_root = previous is not None and previous.reaches(task)

        continuation = Continuation(networks.on(windows), task.discount)
        if is_near_root or not this_round.options.continuation:
            iterates = continuation.from_nearby(weights)
        else:
            iterates = continuation.from_scratch(weights)

        solution = None
        for iterate in iterates:
            solution = _as_solution(iterate, Solution(weights, windows=windows, networks=networks))
            yield solution
        return solution

    def _solve_on_log(self, networks: ProblemActorCritic, log: Log, this_round: Round) -> Solving:
        options = this_round.options
        weights = networks.weights().detach()
        length = log.steps_in(options.window)
        likely_length = length or log.length_for_noise(self.windows_per_weight * len(weights))
        some = log.sample(likely_length, most=_WINDOWS_IF_STOPPED)
        so_far = Solution(weights, discount=math.inf, windows=some.windows, log_windows=some)

        fitting = fit_log(networks, log, weights, length=length, instruments=options.instruments)
        while True:
            try:
                iterate = next(fitting)
            except StopIteration as end:
                estimate, fitted = end.value
                break
            yield _as_solution(iterate, so_far)

        final = Solution(weights, windows=fitted.windows, log_windows=fitted, estimate=estimate)
        return _as_solution(estimate.root, final)


def _as_solution(iterate: Iterate, rest: Solution) -> Solution:
    return replace(rest, weights=iterate.weights, error=iterate.error, discount=iterate.discount)


def _refuse_if_too_large(networks: ProblemActorCritic, n_windows: int, this_round: Round) -> None:
    """From the memory and the work of one solve, before either is spent."""
    n_weights = networks.n_weights
    key = "episodes" if this_round.options.episodes else "networks"
    # A solve holds about three copies of the regressor.
    check_array_size(key, 3 * n_windows * n_weights, "use fewer episodes or terms")
    work = n_windows * n_weights**2
    dependence_decides = _MOST_WORK / _WORK_OF_DEPENDENT_TERMS < work <= _MOST_WORK
    if dependence_decides and _has_dependent_terms(networks):
        work *= _WORK_OF_DEPENDENT_TERMS
    if work > _MOST_WORK:
        raise InputError(
            key,
            f"{n_weights:,} weights on {n_windows:,} windows would take too long; use fewer terms",
        )


def _has_dependent_terms(networks: ProblemActorCritic) -> bool:
    if is_linear(networks.actor):
        return False
    critic_basis, _ = networks.bases()
    x = networks.task.region.sample(2 * critic_basis.n_features, stream(0, "dependence"))
    return conditioning(critic_basis(x)) < _DEPENDENT
