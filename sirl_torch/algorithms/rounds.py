"""Running a plan: its algorithms round by round, with a test of each round's controller."""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from sirl_torch._base.errors import InputError, TrialFailed
from sirl_torch._base.progress import Iterate
from sirl_torch._base.randomness import stream
from sirl_torch.algorithms import auto
from sirl_torch.algorithms.algorithm import Algorithm, FitOptions, Round, Solution, as_simulator
from sirl_torch.algorithms.auto import Choice, Plan
from sirl_torch.algorithms.local import local_solution
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.reporting.candidates import Candidate, best_of
from sirl_torch.reporting.run import Run
from sirl_torch.sources.source import Source

# This tests the controller of a solution, whose weights belong to these networks.
Test = Callable[[ProblemActorCritic, Solution, Source], Candidate]

# A long round reports about this many of its iterations.
_REPORTS_FOR_A_ROUND = 300
_MEASURES_OF_A_ROUND = (
    "held_out_residual",
    "estimated_policy_error",
    "returning",
    "closed_loop_cost",
)


class Attempt:
    """One round of an algorithm while it runs. `latest` is its solution as far as it has got."""

    def __init__(
        self, algorithm: Algorithm, networks: ProblemActorCritic, source: Source, this_round: Round
    ) -> None:
        self.algorithm = algorithm
        self.networks = networks
        self.source = source
        self.this_round = this_round
        self.expected_iterations = algorithm.expected_iterations(networks, this_round)
        self.latest: Solution | None = None

    def iterates(self) -> Iterator[Iterate]:
        """Run it, one iteration at a time."""
        task = self.networks.task
        solving = self.algorithm.solve(task, self.networks, self.source, self.this_round)
        if not inspect.isgenerator(solving):
            # An algorithm with no iterations to report may simply return its solution.
            self._keep(solving)
            return
        while True:
            try:
                solution = self._checked(next(solving))
            except StopIteration as end:
                self._keep(end.value)
                return
            self.latest = solution
            discount = task.discount if solution.discount is None else solution.discount
            yield Iterate(solution.weights, discount, float(solution.error), solution.measures)

    def _keep(self, returned: object) -> None:
        if returned is not None:
            self.latest = self._checked(returned)

    def _checked(self, solution: object) -> Solution:
        name = self.algorithm.name
        if not isinstance(solution, Solution):
            got = type(solution).__name__
            raise InputError("algorithm", f"{name}.solve must give a Solution, not a {got}")
        n_weights = (solution.networks or self.networks).n_weights
        if not isinstance(solution.weights, Tensor) or solution.weights.shape != (n_weights,):
            raise InputError("algorithm", f"{name}.solve must give a tensor of {n_weights} weights")
        return solution


@dataclass(frozen=True)
class PlanRunner:
    """It runs the algorithms of a plan, and collects a tested candidate from each round.

    Attributes:
        plan: What to run.
        networks: Those that the user asked for.
        options: The user's.
        run: It hears of the progress, and may be stopped.
    """

    plan: Plan
    networks: ProblemActorCritic
    options: FitOptions
    run: Run

    def best(self, sources: Sequence[Source], test: Test) -> Candidate:
        return best_of(self.candidates(sources, test))

    def candidates(self, sources: Sequence[Source], test: Test) -> list[Candidate]:
        """An algorithm's first round takes the first source, and its later rounds the last."""
        candidates: list[Candidate] = []
        for choice in self.plan.choices:
            if candidates and self.run.interrupted:
                break
            best = best_of(candidates) if candidates else None
            if not auto.should_run(choice, best, self.options):
                continue
            try:
                candidates += self._of_algorithm(choice, sources, test)
            except TrialFailed:
                # The budget need not cover a second algorithm.
                if not candidates:
                    raise
        if not candidates and self.options.algorithm != "auto":
            name = self.plan.first.algorithm.name
            raise InputError("algorithm", f"{name} found no solution; choose another, or auto")
        if not candidates:
            raise InputError("data", "gave no window to learn from; record longer episodes")
        return candidates

    def _of_algorithm(
        self, choice: Choice, sources: Sequence[Source], test: Test
    ) -> list[Candidate]:
        algorithm = choice.algorithm
        networks = self._networks_for(algorithm, sources[0])
        candidates = list(self._of_rounds(algorithm, networks, sources, test))

        task = networks.task
        wanted = auto.should_try_local_solution(candidates, task, sources[-1], self.options)
        if wanted and not self.run.interrupted:
            with contextlib.suppress(TrialFailed):
                local = local_solution(task, sources[-1], self.options)
                if local is not None:
                    candidates.append(self._stand_in(networks, local, sources[-1], test))
        return [self._described(candidate, choice) for candidate in candidates]

    def _networks_for(self, algorithm: Algorithm, source: Source) -> ProblemActorCritic:
        networks = algorithm.suited_networks(self.networks, self.options.seed)
        if networks is not self.run.model:
            # The progress reports are of these networks from now on.
            self.run.use(networks)
        if self.plan.on_fitted_ode:
            return as_simulator(source).task.actor_critic(networks.critic, networks.actor)
        return networks

    def _of_rounds(
        self,
        algorithm: Algorithm,
        networks: ProblemActorCritic,
        sources: Sequence[Source],
        test: Test,
    ) -> Iterator[Candidate]:
        """Unless the user gives their number, rounds go on for as long as they help."""
        n_rounds = self.options.rounds or (algorithm.rounds if sources[0].restarts else 1)
        this_round = Round(self.options, stream(self.options.seed, "fit"))
        best: Candidate | None = None
        linear: Candidate | None = None
        rounds_without_gain = 0

        for number in range(n_rounds):
            source = sources[0] if number == 0 else sources[-1]
            attempt = Attempt(algorithm, networks, source, this_round)
            solution = self._solution(attempt, is_first=number == 0)
            if solution is None:
                return
            if solution.tested:
                yield from map(self.run.judged, solution.tested)
                return

            if linear is None and solution.local is not None:
                linear = self._stand_in(networks, solution.local, source, test)
                yield linear
            candidate = self.run.judged(test(solution.networks or networks, solution, source))
            self.run.report_round(_measures(candidate, linear))
            yield candidate

            if best is None or candidate.beats(best, _margin(algorithm, candidate, networks)):
                best = candidate
                rounds_without_gain = 0
            else:
                rounds_without_gain += 1
            # Further rounds cannot better the first of these verdicts, nor cure the second.
            is_settled = candidate.judgement.verdict in ("converged", "under_excited")
            is_over = is_settled or rounds_without_gain >= algorithm.patience
            if self.run.interrupted or (is_over and self.options.rounds is None):
                return
            this_round = replace(this_round, previous=solution)

    def _solution(self, attempt: Attempt, *, is_first: bool) -> Solution | None:
        """Run one round. If the plant time runs out, only a first round counts as far as it got."""
        expected = attempt.expected_iterations
        try:
            self.run.follow(attempt.iterates(), expected, 1 + expected // _REPORTS_FOR_A_ROUND)
        except TrialFailed:
            if not is_first:
                return None
            if attempt.latest is None:
                raise
        return attempt.latest

    def _stand_in(
        self, networks: ProblemActorCritic, local: Solution, source: Source, test: Test
    ) -> Candidate:
        candidate = test(local.networks or networks, local, source)
        return self.run.judged(replace(candidate, stands_in=True))

    def _described(self, candidate: Candidate, choice: Choice) -> Candidate:
        describe = self.plan.method_of_local_solution if candidate.stands_in else self.plan.method
        # An algorithm may have solved over another region, which the words must tell.
        excitation = candidate.evidence.excitation
        task = self.networks.task if excitation is None else excitation.task
        method = describe(choice.algorithm, task)
        return replace(candidate, method=method, algorithm=str(choice))


def _margin(algorithm: Algorithm, candidate: Candidate, networks: ProblemActorCritic) -> float:
    """The share of the cost that a round must save to count as a gain, where costs compare."""
    if candidate.evidence.returns is None or not networks.task.kind.has_one_objective:
        return 0.0
    return algorithm.least_saving


def _measures(candidate: Candidate, linear: Candidate | None) -> dict[str, float]:
    """What is reported of a round, beside the same of the linear controller."""
    evidence = candidate.evidence.measures()
    measures = {name: evidence[name] for name in _MEASURES_OF_A_ROUND if name in evidence}
    if linear is not None and linear.evidence.returns is not None:
        measures["linear_returning"] = linear.evidence.returns.share
        measures["linear_closed_loop_cost"] = linear.evidence.returns.cost
    return measures
