"""The verdicts."""

from dataclasses import dataclass

# From best to worst.
VERDICTS = ("converged", "suboptimal", "under_excited", "not_stabilizing", "diverged")
SUCCESSES = VERDICTS[:2]


@dataclass(frozen=True)
class Judgement:
    verdict: str
    reason: str
    advice: str = ""

    @property
    def ok(self) -> bool:
        return self.verdict in SUCCESSES
