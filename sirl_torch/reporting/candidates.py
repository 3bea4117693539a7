"""Controllers that compete to be a run's result."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.judgement import VERDICTS, Judgement
from sirl_torch.checks.verdict import judge
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.identification.ode.model import FittedODE
from sirl_torch.nn.chart import Chart
from sirl_torch.nn.presets import Pair
from sirl_torch.problems.problem import Problem

_COST_RESOLUTION = 5e-4  # rollouts measure a cost no better
_STAND_IN_MARGIN = 5e-3  # by which a linear controller must beat the networks that were asked for


@dataclass(frozen=True)
class Observation:
    """The user's problem, where the networks act on a state that `chart` reads from its own."""

    problem: Problem
    chart: Chart


@dataclass(frozen=True)
class Candidate:
    networks: Pair  # on deviations from the set point
    evidence: Evidence
    method: str | None = None  # where it is not the run's own
    algorithm: str = ""  # which one it came from, and why that one ran
    stands_in: bool = False  # a linear controller, where other networks or a fit were asked for
    notes: Sequence[str] = ()
    window: float | None = None
    period: float | None = None  # None for a continuous-time law
    memory: LinearMemory | None = None
    estimates: bool = False  # whether the networks act on a state that the memory estimates
    observation: Observation | None = None
    model: FittedODE | None = None  # on which it was learned
    trained: Pair | None = None  # the networks that were asked for, where this stands in

    @property
    def judgement(self) -> Judgement:
        return judge(self.evidence)

    def beats(self, other: "Candidate", margin: float = 0.0) -> bool:
        """By measured closed-loop cost, where that differs by `margin`; else by the evidence."""
        own, others = self.evidence.returns, other.evidence.returns
        # In a game, a lower cost may be no nearer to the equilibrium.
        if own is not None and others is not None and not self.in_game:
            if own.share != others.share:
                return own.share > others.share
            if abs(own.cost / others.cost - 1) > max(margin, _COST_RESOLUTION):
                return own.cost < others.cost
        if margin:
            return self.judgement.ok and not other.judgement.ok
        return self._rank < other._rank

    @property
    def in_game(self) -> bool:
        excitation = self.evidence.excitation
        return excitation is not None and excitation.task.is_game

    @property
    def _rank(self) -> tuple[int, float]:
        found, log = self.evidence.optimality, self.evidence.log
        measure = math.inf if log is None or log.excess_cost is None else log.excess_cost
        return VERDICTS.index(self.judgement.verdict), measure if found is None else found.residual


def best_of(candidates: Sequence[Candidate]) -> Candidate:
    """One that stands in for what was asked must be clearly better."""

    def best(group: list[Candidate]) -> Candidate:
        return functools.reduce(lambda one, other: other if other.beats(one) else one, group)

    asked, spare = ([c for c in candidates if c.stands_in == kind] for kind in (False, True))
    if not (asked and spare):
        return best(asked or spare)
    winner, standby = best(asked), best(spare)
    if not standby.beats(winner, _STAND_IN_MARGIN):
        return winner
    lost = winner.judgement
    note = f"This is a linear controller; it did better than the fit, which was {lost.verdict}: "
    return replace(
        standby, notes=[*standby.notes, f"{note}{lost.reason}."], trained=winner.networks
    )
