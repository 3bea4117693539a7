"""Controllers that compete to be a run's result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from sirl_torch._assessment.evidence import Evidence
from sirl_torch._assessment.verdict import VERDICTS, Judgement, judge
from sirl_torch._networks.memory import Memory
from sirl_torch._networks.presets import Pair


@dataclass(frozen=True)
class Candidate:
    networks: Pair  # on deviations from the set point
    evidence: Evidence
    method: str | None = None  # where it is not the run's own
    notes: Sequence[str] = ()
    window: float | None = None
    period: float | None = None  # None for a continuous-time law
    memory: Memory | None = None
    estimates: bool = False  # whether the networks act on a state that the memory estimates

    @property
    def judgement(self) -> Judgement:
        return judge(self.evidence)

    @property
    def rank(self) -> tuple[int, float]:
        """Lower is better."""
        found, log = self.evidence.optimality, self.evidence.log
        measure = math.inf if log is None or log.excess_cost is None else log.excess_cost
        return VERDICTS.index(self.judgement.verdict), measure if found is None else found.residual


def best_of(candidates: Sequence[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.rank)
