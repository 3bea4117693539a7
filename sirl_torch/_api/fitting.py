"""What `fit` does once its arguments are checked."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from sirl_torch._api.prepare import Prepared
from sirl_torch._api.request import Request
from sirl_torch._base.budget import Budget
from sirl_torch._base.errors import TrialFailed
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
from sirl_torch.problems.optimum import Optimum, current_optimum
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.callback import Callback
from sirl_torch.reporting.candidates import Candidate
from sirl_torch.reporting.progress_bar import ProgressBar
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run import Run
from sirl_torch.reporting.settings import Settings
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
    settings: Settings

    def result(
        self, verdict_budget: Budget, checks: Sequence[Check], callbacks: Sequence[Callback]
    ) -> Result:
        """Settle what a search must find, and then solve that task."""
        problem = self.request.problem
        task = self.prepared.task
        notes = list(self.prepared.notes)
        # The trials of a search are not the run that callbacks watch, but they take as long.
        bars = [callback for callback in callbacks if type(callback) is ProgressBar]
        if problem.attenuation == "auto":
            task, note = at_least_level(task, partial(self._succeeds, bars))
            problem = problem.at_level(task.attenuation)
            notes.append(note)
        if problem.rate_limits is not None:
            task, note = detuned(task, partial(self._try_under_rate_limits, bars))
            notes.append(note)

        # What is known of the optimum holds for a continuous-time law on the whole state.
        optimum_applies = self.request.period is None and not self.request.has_outputs
        optimum = current_optimum(problem) if optimum_applies else None
        return self._solve(task, verdict_budget, checks, callbacks, optimum, notes)

    def _succeeds(self, bars: Sequence[Callback], task: ProblemTask) -> bool:
        return self._solve(task, task.budget, callbacks=bars).ok

    def _try_under_rate_limits(self, bars: Sequence[Callback], task: ProblemTask) -> Result:
        return self._solve(task, task.budget.share(_VERDICT_SHARE_OF_A_TRY), callbacks=bars)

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
            settings=[self.settings],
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
                best = self._or_by_ode(best, runner, sources[0])
        return run.conclude(replace(best, notes=[*best.notes, *notes]), sources)

    def _or_by_ode(self, best: Candidate, runner: PlanRunner, source: Source) -> Candidate:
        """The candidate or, where it has failed on the log of a curved plant, one from an ODE.

        A fit to a log's whole travel may suit no part of it. An ODE can be run at the set point.
        """
        evidence = best.evidence
        is_left_open = self.options.model is None and self.options.algorithm == "auto"
        if not is_left_open or runner.run.interrupted or self.request.by_fitted_ode().refusal:
            return best
        # There are rollouts further out only if the log suits an ODE.
        if evidence.further_out is None or evidence.stability is None or evidence.stability.stable:
            return best

        options = replace(self.options, model="ode")
        plan = plan_fit(self.request, runner.networks, source, options)
        with contextlib.suppress(TrialFailed):
            by_ode = best_on_ode(replace(runner, plan=plan, options=options), source)
            if by_ode.judgement.ok:
                note = (
                    "The log shows that the plant is not linear, and the fit without a model was "
                    f"{best.judgement.verdict}. So the controller was learned on a fitted ODE; "
                    "model=none prevents that."
                )
                return replace(by_ode, notes=[*by_ode.notes, note])
        return best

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
