"""What a check is and what it finds, and how a user's checks are run on the final controller."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor, nn

from sirl_torch._base.budget import OutOfPlantTime
from sirl_torch._base.checks import flag, matrix, positive
from sirl_torch._base.errors import InputError, choice
from sirl_torch.control.controller import Controller
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.rollout import Rollout, roll_out
from sirl_torch.sources.signals import RandomSteps
from sirl_torch.sources.simulator import Simulator
from sirl_torch.sources.source import Source

# A failed check lowers a run to one of these. Only learning itself can have diverged.
_VERDICTS_OF_A_FAILURE = ("suboptimal", "under_excited", "not_stabilizing")
# A user's check reads peaks off its rollouts, so they take finer steps than the built-in tests'.
_ROLLOUT_TOLERANCE = 1e-5
_MOST_ROLLOUT_STEPS = 20_000


@dataclass(frozen=True)
class Finding:
    """What a check found.

    Args:
        passed: Whether the controller passed.
        reason: Why it did not. After a failure, this shows in `result.reason`.
        advice: What to do about a failure. It shows in `result.advice`.
        measures: Numbers, text or arrays by name. They go into `result.evidence` as plain values,
            whether the check passed or not. A name that is taken gets the check's class before it,
            as in "Overshoot.stable".
        verdict: To which a failure lowers the run: suboptimal, under_excited or not_stabilizing. A
            run whose verdict is worse already keeps that.

    Examples:
        >>> peak = torch.tensor(1.5)
        >>> finding = sirl.Finding(peak < 1, "the peak is too high", measures={"peak": peak})
        >>> finding.passed, finding.measures, finding.verdict
        (False, {'peak': 1.5}, 'suboptimal')
    """

    passed: bool
    reason: str = ""
    advice: str = ""
    measures: Mapping[str, Any] = field(default_factory=dict)
    verdict: str = "suboptimal"

    def __post_init__(self) -> None:
        for key, words in (("reason", self.reason), ("advice", self.advice)):
            if not isinstance(words, str):
                raise InputError(key, f"got {str(words)[:80]}; give text")
        if not isinstance(self.measures, Mapping):
            raise InputError("measures", "give a dict from names to numbers")
        choice("verdict", self.verdict, _VERDICTS_OF_A_FAILURE)

        # The class is frozen, so its fields are replaced in this way.
        object.__setattr__(self, "passed", flag("passed", _plain("passed", self.passed)))
        object.__setattr__(self, "measures", _plain("measures", self.measures))


def _plain(key: str, value: object) -> Any:
    """The value in Python's own types, which are all that a checkpoint may hold beside tensors."""
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return _plain(key, value.tolist())
    if isinstance(value, Mapping):
        return {str(name): _plain(key, item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(key, item) for item in value]
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise InputError(key, f"holds a {type(value).__name__}; give real numbers, text or arrays")


class Check(ABC):
    """A test of a learned controller. Subclasses write `__call__`.

    Give yours to any verb as `checks=[...]`. Each is called once, on the controller that is handed
    over, unless the run has diverged. It can only lower the verdict, and it has no say in which
    controller is handed over. It runs under `torch.no_grad()`.

    Examples:
        >>> class SmallInput(sirl.Check):
        ...     def __call__(self, task, controller, critic, source):
        ...         x = task.problem.set_point + task.region.points(100)
        ...         largest = controller(x).abs().max()
        ...         reason = f"it asks for an input of {largest:.0f}"
        ...         return sirl.Finding(largest <= 2, reason, "raise R", {"largest_input": largest})
        >>> checked = sirl.fit(problem, checks=[SmallInput()])
        >>> checked.verdict, checked.reason, round(checked.evidence["largest_input"])
        ('suboptimal', 'it asks for an input of 3', 3)
    """

    @abstractmethod
    def __call__(
        self, task: ProblemTask, controller: Controller, critic: nn.Module, source: Source
    ) -> Finding:
        """Test the controller.

        Args:
            task: The problem, with its `cost`, `region`, `input_limits` and `plant`, which is None
                where there is no simulator. All are in deviations from the set point and the trim.
                `task.problem` is the same in the plant's own coordinates.
            controller: With all its stages, in the plant's own coordinates. `controller.network` is
                the actor alone, on deviations.
            critic: V, from deviations (..., n) to (...). With several players it is their sum. If
                `controller.estimates`, it acts on the estimated state, and so does the actor.
            source: Where trajectories come from. With a plant, `source.roll_out(controller, starts,
                duration)` runs the loop from the deviations `starts`, (N, n). It returns `times`,
                (T, N), `states`, (T, N, n), in deviations, and for each path its `cost`, whether it
                `escaped`, and whether it `finished` and was not too stiff. Those seconds count
                toward `verdict_duration`, and a check that runs out of them has failed. With a log,
                `source.data` holds it, in deviations.
        """

    def unsupported(self, task: ProblemTask) -> str | None:
        """Why this check cannot test the task, or None. A run asks this before it learns."""
        return None


class VerdictSimulator(Simulator):
    """The source that a check gets where there is a plant.

    Args:
        task: Its budget is the check's part of the verdict's.
        actor: The one under test. Unlike the controller, it also gives any disturbances.
    """

    def __init__(self, task: ProblemTask, actor: nn.Module) -> None:
        super().__init__(task, RandomSteps(), None, 0)
        self.actor = actor

    def roll_out(self, controller: Controller, starts: Any, duration: float) -> Rollout:
        """The closed loop for `duration` seconds from each of the deviations `starts`, (N, n)."""
        task = self.task
        x = matrix("starts", starts, None, task.n_states).to(task.dtype_and_device)
        duration = positive("duration", duration)
        # Rollouts that the budget cut short might pass a check that whole ones would fail.
        task.budget.require(len(x) * duration, "the rollouts of a check")
        return roll_out(
            task, controller, x, duration, tolerance=_ROLLOUT_TOLERANCE, steps=_MOST_ROLLOUT_STEPS
        )


def whole_actor(task: ProblemTask, controller: Controller, source: Source) -> nn.Module:
    """The controller's actor with all of the task's inputs, the disturbances included."""
    if task.n_disturbances and isinstance(source, VerdictSimulator):
        return source.actor
    return controller.network


def needs_plant(task: ProblemTask) -> str | None:
    """The answer to `Check.unsupported` of a check that runs the plant."""
    if task.plant is None:
        return "it needs a plant to simulate; leave it out"
    return None


# A user's checks.


def supported_checks(checks: object, task: ProblemTask) -> tuple[Check, ...]:
    """What a user gave as `checks=`, if each is a `Check` that can test the task."""
    if not isinstance(checks, Sequence) or not all(isinstance(check, Check) for check in checks):
        raise InputError("checks", "give a list of Check objects")
    for check in checks:
        reason = check.unsupported(task)
        if reason is not None:
            raise InputError("checks", f"{type(check).__name__} cannot test this run: {reason}")
    return tuple(checks)


def run_checks(
    checks: Sequence[Check],
    task: ProblemTask,
    controller: Controller,
    critic: nn.Module,
    actor: nn.Module,
    data_source: Source,
) -> dict[str, Finding]:
    """The finding of each check, by the check's name.

    With a plant, the checks share the task's budget evenly, and each leaves what it does not spend
    to the later ones. With none, they get `data_source`.
    """
    findings: dict[str, Finding] = {}
    for index, check in enumerate(checks):
        name = type(check).__name__
        if name in findings:
            name = f"{name}_{index + 1}"

        its_task = task.spending(1 / (len(checks) - index))
        source = data_source if task.plant is None else VerdictSimulator(its_task, actor)
        try:
            finding = check(its_task, controller, critic, source)
        except OutOfPlantTime:
            reason = f"verdict_duration left no time for {name}"
            finding = Finding(False, reason, "raise verdict_duration")

        if not isinstance(finding, Finding):
            raise InputError("checks", f"{name} returned {str(finding)[:80]}; return a Finding")
        findings[name] = finding
    return findings
