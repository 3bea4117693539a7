"""Storing a rig's steps as they are taken, and going on from what was stored."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from sirl_torch._base.errors import InputError
from sirl_torch.checks.check import Check
from sirl_torch.checks.criteria import Criteria
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.reporting.callback import Callback
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.resuming import Facts, facts_of, refuse_another_problem
from sirl_torch.reporting.run import Run
from sirl_torch.reporting.settings import Settings
from sirl_torch.sources.environment import Environment
from sirl_torch.sources.recording import packed, unpacked
from sirl_torch.sources.trajectories import Trajectories

# The state to resume from, or a part of it. Its keys are part of the checkpoint format.
State = dict[str, Any]

_BEFORE_LEARNING = "first steps: nothing has been learned from them yet"


class StepKeeper:
    """It makes the `Run` of a rig, and has the callbacks store each step with it.

    The networks are known only after the first steps. Until then, a run of stand-ins carries them.

    Args:
        source: The rig, still with the user's problem.
        seed: The run's.
        checks: As for `Run`.
        criteria: Likewise.
        callbacks: Likewise.
        settings: Likewise.
    """

    def __init__(
        self,
        source: Environment,
        seed: int,
        checks: Sequence[Check],
        criteria: Criteria | None,
        callbacks: Sequence[Callback],
        settings: Settings,
    ) -> None:
        self.source = source
        self.seed = seed
        self.checks = checks
        self.criteria = criteria
        self.callbacks = callbacks
        self.settings = settings
        self._facts = facts_of(source.problem, source.step)

    @contextlib.contextmanager
    def keeping(self, stand_ins: ProblemActorCritic) -> Iterator[None]:
        """The block in which the rig may run. A callback may refuse it, as for a used folder."""
        run = self.new_run(stand_ins, _BEFORE_LEARNING)
        with contextlib.ExitStack() as stack:
            for callback in run.callbacks:
                stack.enter_context(callback.around_rig(run))
            yield

    def new_run(
        self, networks: ProblemActorCritic, method: str, learned: Callable[[], State] = dict
    ) -> Run:
        """The run that carries the steps from now on, along with what `learned` gives."""
        run = Run(
            networks,
            self.callbacks,
            method=method,
            seeds=[self.seed],
            settings=[self.settings],
            checks=self.checks,
            criteria=self.criteria,
        )
        run.resumable = lambda: {**self._state_of_rig(), **learned()}
        self.source.store = run.report_steps
        return run

    def _state_of_rig(self) -> State:
        return {
            "problem": self._facts,
            "step": self.source.step,
            "steps": self.source.steps,
            "seconds": self.source.budget.spent,
            "recording": packed(self.source.episodes),
        }


@dataclass(frozen=True)
class StoredRun:
    """What an earlier run on a rig has left to go on from.

    Earlier releases stored only runs of episodes, with neither a recording nor the problem's facts.
    """

    state: State

    @classmethod
    def of(cls, resume: object, source: Environment) -> "StoredRun":
        """From the user's `resume`, unless that is no run on this rig and under this problem."""
        if not isinstance(resume, Result) or "steps" not in (resume.resume_state or {}):
            raise InputError("resume", "give the Result of a run on a rig, from load(folder)")
        stored = cls(resume.resume_state or {})

        problem = source.problem
        facts = stored.state.get("problem") or stored._facts_in(resume)
        if problem.trim_given and "trim" in stored.state:
            # The episodes are deviations from this trim, even if it was only estimated.
            facts = {**facts, "trim": stored.state["trim"].tolist()}
        refuse_another_problem("resume", facts, problem, source.step)
        return stored

    def _facts_in(self, result: Result) -> Facts:
        """What a run of an earlier release shows of its problem."""
        _, n_states = self.first_steps.states.shape
        _, n_inputs = self.first_steps.inputs.shape
        facts: Facts = {"states": n_states, "inputs": n_inputs, "time step": self.state["step"]}
        # An unfinished run may hold the set point of the state, and not that of the observation.
        if len(result.set_point) == n_states:
            facts["set_point"] = result.set_point.tolist()
        return facts

    @property
    def has_learner(self) -> bool:
        """Whether it had begun to learn by episodes. If not, it holds only steps."""
        return "first" in self.state

    @property
    def first_steps(self) -> Trajectories:
        """Those from which a run with a learner found the state in the observation."""
        times, states, inputs, labels = self.state["first"]
        return Trajectories(times, states, inputs, episodes=labels)

    def hand_steps_to(self, source: Environment) -> None:
        """Let the rig go on as if it had taken the stored steps itself."""
        state = self.state
        if "recording" in state:
            source.guard.go_on_after(unpacked(state["recording"]), state["steps"], state["seconds"])
            return
        seconds = sum(float(times[-1] - times[0]) for times, _, _ in state["episodes"])
        source.guard.go_on_after([], state["steps"], seconds)
