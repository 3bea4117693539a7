"""What `fit` does once its arguments are checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sirl_torch._api.prepare import Prepared
from sirl_torch._api.request import Request
from sirl_torch._base.budget import Budget
from sirl_torch.algorithms.algorithm import FitOptions
from sirl_torch.algorithms.auto import plan_fit
from sirl_torch.algorithms.candidate import SolutionTest
from sirl_torch.algorithms.detuning import detuned
from sirl_torch.algorithms.levels import at_least_level
from sirl_torch.algorithms.rounds import PlanRunner
from sirl_torch.checks.check import Check
from sirl_torch.checks.criteria import Criteria
from sirl_torch.identification.learning.on_ode import best_on_ode
from sirl_torch.nn.presets import Networks
from sirl_torch.problems.networks import networks_to_learn
from sirl_torch.problems.optimum import Optimum
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run import Callback, Run
from sirl_torch.sources.log import Log
from sirl_torch.sources.simulator import Simulator
from sirl_torch.sources.source import Collected, Source

# A trial fit under rate limits may spend this share of its plant time on its verdict.
_VERDICT_SHARE_OF_A_TRY = 0.5


@dataclass(frozen=True)
class Fitting:
    """One call of `fit`. A search may solve several variants of its task before the last one."""

    request: Request
    prepared: Prepared
    networks: Networks
    options: FitOptions
    criteria: Criteria | None

    def result(
        self, verdict_budget: Budget, checks: Sequence[Check], callbacks: Sequence[Callback]
    ) -> Result:
        """Settle what a search must find, and then solve that task."""
        problem = self.request.problem
        task = self.prepared.task
        notes = list(self.prepared.notes)
        if problem.attenuation == "auto":
            task, note = at_least_level(task, self._succeeds)
            problem = problem.at_level(task.attenuation)
            notes.append(note)
        if problem.rate_limits is not None:
            task, note = detuned(task, self._try_under_rate_limits)
            notes.append(note)

        # What is known of the optimum holds for a continuous-time law on the whole state.
        optimum_applies = self.request.period is None and not self.request.has_outputs
        optimum = problem.optimum if optimum_applies else None
        return self._solve(task, verdict_budget, checks, callbacks, optimum, notes)

    def _succeeds(self, task: ProblemTask) -> bool:
        return self._solve(task, task.budget).ok

    def _try_under_rate_limits(self, task: ProblemTask) -> Result:
        return self._solve(task, task.budget.share(_VERDICT_SHARE_OF_A_TRY))

    def _solve(
        self,
        task: ProblemTask,
        verdict_budget: Budget,
        checks: Sequence[Check] = (),
        callbacks: Sequence[Callback] = (),
        optimum: Optimum | None = None,
        notes: Sequence[str] = (),
    ) -> Result:
        """Plan, run the plan, and hand over the best controller."""
        seed = self.options.seed
        asked = networks_to_learn(task, self.networks, seed)
        sources = self._sources(task)
        plan = plan_fit(self.request, asked, sources[0], self.options)
        run = Run(
            plan.first.algorithm.suited_networks(asked, seed),
            callbacks,
            method=plan.method(plan.first.algorithm, task),
            seeds=[seed],
            optimum=optimum,
            verdict_budget=verdict_budget,
            checks=checks,
            criteria=self.criteria,
        )
        runner = PlanRunner(plan, asked, self.options, run)
        with run.started():
            if plan.on_fitted_ode:
                best = best_on_ode(runner, sources[0])
            else:
                best = runner.best(sources, SolutionTest(run))
        return run.conclude(replace(best, notes=[*best.notes, *notes]), sources)

    def _sources(self, task: ProblemTask) -> list[Source]:
        """The given data, and then the plant if it is to be run."""
        data = self.prepared.data
        options = self.options
        sources: list[Source] = []
        if data is not None:
            sources.append(Collected(data) if self.request.has_collected_data else Log(task, data))
        has_later_rounds = options.rounds is not None and options.rounds > 1
        if data is None or has_later_rounds:
            sources.append(Simulator(task, options.exploration, options.window, options.seed))
        return sources
