"""From a solution to a tested candidate: on the plant, or on the log that it came from."""

from dataclasses import replace

from torch import nn

from sirl_torch._base.budget import Budget
from sirl_torch.algorithms.algorithm import Solution
from sirl_torch.checks.excitation import Excitation, of_log, of_samples
from sirl_torch.checks.gathering import on_plant
from sirl_torch.checks.on_log import gain_of, on_log, with_controller_tested
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.control.linear.model import LinearModel
from sirl_torch.control.linear.tracking import tracking_memory
from sirl_torch.identification.linear.windows import fit_linear_model, measured_model
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.candidates import Candidate
from sirl_torch.reporting.run import Run
from sirl_torch.sources.log import Log, LogWindows
from sirl_torch.sources.source import Source

# A round's test may spend this share of the verdict's plant time. The rest is for later rounds.
_SHARE_FOR_A_ROUND = 0.5
# Without windows to fit it to, the model for integral action is measured over this much region.
_NEAR_SET_POINT = 0.02
# A log that no algorithm has cut into windows gives at least and at most so many for the test.
_FEWEST_LOG_WINDOWS = 50
_MOST_LOG_WINDOWS = 20_000


class SolutionTest:
    """The usual test of a solution: by new trials if there is a plant, and otherwise on the log.

    Its trials spend from `budget`, or else from the run's budget for the verdict.
    """

    def __init__(self, run: Run, budget: Budget | None = None) -> None:
        self.run = run
        self.budget = budget

    def __call__(
        self, networks: ProblemActorCritic, solution: Solution, source: Source
    ) -> Candidate:
        budget = self.budget or self.run.verdict_budget.share(_SHARE_FOR_A_ROUND)
        task = replace(networks.task, budget=budget)
        if isinstance(source, Log) and solution.log_windows is None:
            log_windows = _windows_to_test_on(source)
            solution = replace(solution, windows=log_windows.windows, log_windows=log_windows)
        critic, actor = networks.networks(solution.weights)

        period = task.period
        memory = None
        if task.problem.track:
            period = period or _sample_time(source)
            memory = integral_action(task, _linear_model(solution), actor, period)

        excitation = _excitation(networks, solution, source)
        if isinstance(source, Log) and solution.log_windows is not None:
            scatter = None
            if solution.estimate is not None:
                scatter = networks.actor_matrix(solution.estimate.scatter)
            excitation = excitation or of_log(source)
            evidence = on_log(
                task, source, (critic, actor), excitation, solution.log_windows, scatter, memory
            )
            if evidence.from_log:
                evidence = replace(evidence, has_root=not self._continuation_failed(solution, task))
                controller = task.controller(actor, memory, period=period)
                evidence = with_controller_tested(evidence, source, controller, self.run.criteria)
        else:
            evidence = on_plant(task, critic, actor, excitation, memory)

        return Candidate(
            (critic, actor),
            evidence,
            notes=self._notes(solution, task),
            window=_window_length(solution, source),
            period=period,
            memory=memory,
        )

    def _continuation_failed(self, solution: Solution, task: ProblemTask) -> bool:
        return not solution.reaches(task) and not self.run.interrupted

    def _notes(self, solution: Solution, task: ProblemTask) -> list[str]:
        notes = []
        if not task.region.bounds.equal(self.run.model.task.region.bounds):
            notes.append("The plant is linear, and a fitted model of it set the states' scales.")
        if solution.estimate is not None and solution.estimate.instrumented:
            notes.append("Instrumental variables were used against the noise in the states.")
        if self._continuation_failed(solution, task):
            notes.append("Continuation found no stabilising solution at the problem's discount.")
        return notes


def integral_action(
    task: ProblemTask, model: LinearModel | None, actor: nn.Module, period: float
) -> LinearMemory:
    """The tracking memory around an actor. Without a `model`, one is measured on the plant."""
    if model is None:
        model = measured_model(task, _NEAR_SET_POINT)
    return tracking_memory(model.held(period), gain_of(actor, task), task.lq_weights, measured=True)


def _linear_model(solution: Solution) -> LinearModel | None:
    return None if solution.windows is None else fit_linear_model(solution.windows)


def _windows_to_test_on(log: Log) -> LogWindows:
    return log.sample(log.length_for_noise(_FEWEST_LOG_WINDOWS), most=_MOST_LOG_WINDOWS)


def _excitation(
    networks: ProblemActorCritic, solution: Solution, source: Source
) -> Excitation | None:
    """What the training data could show. It is unknown if the algorithm does not give them."""
    windows = solution.windows
    if windows is None:
        return None
    if _has_trajectories(source):
        x = source.data.states
        u = source.data.inputs
    else:
        x = windows.states[:, 0]
        u = windows.inputs[:, 0]
    return of_samples(networks, solution.weights, windows, x, u)


def _has_trajectories(source: Source) -> bool:
    """A simulator has none if an algorithm has only run single windows on it."""
    return hasattr(source, "data")


def _sample_time(source: Source) -> float:
    return float(source.data.steps().median())


def _window_length(solution: Solution, source: Source) -> float | None:
    """In seconds."""
    if solution.log_windows is not None:
        return _sample_time(source) * solution.log_windows.length
    if not _has_trajectories(source):
        return None
    return _sample_time(source) * (source.data.steps_per_window or 1)
