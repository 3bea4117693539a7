"""The controllers that compete to be a run's result, and which of them wins."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from sirl_torch.checks.criteria import Criteria
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.judgement import Judgement
from sirl_torch.checks.verdict import judge
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.identification.ode.model import FittedODE
from sirl_torch.nn.chart import Chart
from sirl_torch.nn.presets import Pair
from sirl_torch.problems.problem import Problem

# Rollouts measure a cost no better than to this share.
_COST_RESOLUTION = 5e-4
# A linear controller must cost this share less to replace the networks that were asked for.
_STAND_IN_MARGIN = 5e-3


@dataclass(frozen=True)
class Observation:
    """The user's problem, where the networks act on a state that `chart` reads from its own."""

    problem: Problem
    chart: Chart


@dataclass(frozen=True)
class Candidate:
    """A controller with the evidence on it.

    Attributes:
        networks: Critic and actor, on deviations from the set point.
        evidence: What the tests measured.
        method: The route that it came from, where that is not the run's own.
        algorithm: Which one it came from, and why that one ran.
        stands_in: Whether it is a linear controller, where other networks or a fit were asked for.
        notes: What the user should know of it.
        window: The seconds of the windows that it was learned on.
        period: For which it holds its input. None is a law in continuous time.
        memory: The matrices of its observer or integral action.
        estimates: Whether the networks act on a state that the memory estimates.
        observation: How an environment's observation gives the networks' state, if the two differ.
        model: The fitted ODE on which it was learned.
        trained: The networks that were asked for, where this has won as their stand-in.
        criteria: By which it is judged. `Run.judged` sets them to the run's.
    """

    networks: Pair
    evidence: Evidence
    method: str | None = None
    algorithm: str = ""
    stands_in: bool = False
    notes: Sequence[str] = ()
    window: float | None = None
    period: float | None = None
    memory: LinearMemory | None = None
    estimates: bool = False
    observation: Observation | None = None
    model: FittedODE | None = None
    trained: Pair | None = None
    criteria: Criteria = field(default_factory=Criteria)

    @property
    def judgement(self) -> Judgement:
        return judge(self.evidence, self.criteria)

    @property
    def in_game(self) -> bool:
        """Whether its problem has several objectives, so that a lower cost need not be better."""
        excitation = self.evidence.excitation
        return excitation is not None and not excitation.task.kind.has_one_objective

    def beats(self, other: "Candidate", margin: float = 0.0) -> bool:
        """Whether it is better than the other.

        Rollouts decide where they can: first how many return, and then their cost, if that differs
        by more than the share `margin`. Otherwise the verdicts decide. With a margin, only a
        success against a failure then counts.
        """
        ours = self.evidence.returns
        theirs = other.evidence.returns
        if ours is not None and theirs is not None and not self.in_game:
            if ours.share != theirs.share:
                return ours.share > theirs.share
            if abs(ours.cost / theirs.cost - 1) > max(margin, _COST_RESOLUTION):
                return ours.cost < theirs.cost

        our_judgement = self.judgement
        their_judgement = other.judgement
        if margin:
            return our_judgement.ok and not their_judgement.ok
        if our_judgement.severity != their_judgement.severity:
            return our_judgement.severity < their_judgement.severity
        return self._distance_from_optimum < other._distance_from_optimum

    @property
    def _distance_from_optimum(self) -> float:
        """What breaks a tie: the residual, or else the excess cost on a log's models."""
        evidence = self.evidence
        if evidence.optimality is not None:
            return evidence.optimality.residual
        if evidence.log is not None and evidence.log.excess_cost is not None:
            return evidence.log.excess_cost
        return math.inf


def best_of(candidates: Sequence[Candidate]) -> Candidate:
    """The winner. One that stands in for what was asked for must be clearly better."""
    asked_for = [candidate for candidate in candidates if not candidate.stands_in]
    stand_ins = [candidate for candidate in candidates if candidate.stands_in]
    if not asked_for or not stand_ins:
        return _winner(candidates)

    fitted = _winner(asked_for)
    stand_in = _winner(stand_ins)
    if not stand_in.beats(fitted, _STAND_IN_MARGIN):
        return fitted
    judgement = fitted.judgement
    note = (
        f"This is a linear controller; it did better than the fit, which was {judgement.verdict}: "
        f"{judgement.reason}."
    )
    return replace(stand_in, notes=[*stand_in.notes, note], trained=fitted.networks)


def _winner(candidates: Sequence[Candidate]) -> Candidate:
    """The first candidate, unless a later one beats the best before it."""
    best, *challengers = candidates
    for challenger in challengers:
        if challenger.beats(best):
            best = challenger
    return best
