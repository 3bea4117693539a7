"""The five verdicts, and the words that come with one."""

from dataclasses import dataclass
from typing import NamedTuple

# These run from the best to the worst.
VERDICTS = ("converged", "suboptimal", "under_excited", "not_stabilizing", "diverged")
SUCCESSES = ("converged", "suboptimal")

# This is the advice wherever the networks fit poorly, and nothing shows why.
RICHER_NETWORKS = "use richer networks (networks=polynomial or mlp), or more data"


@dataclass(frozen=True)
class Judgement:
    """A verdict, what it rests on, and what the user can do about it."""

    verdict: str
    reason: str
    advice: str = ""

    @property
    def ok(self) -> bool:
        """Whether the controller may be used."""
        return self.verdict in SUCCESSES

    @property
    def severity(self) -> int:
        """The verdict's place in `VERDICTS`, which is 0 for the best."""
        return VERDICTS.index(self.verdict)


class Objection(NamedTuple):
    """Why a stable loop is only `suboptimal`. The reason follows "the loop is stable, but"."""

    reason: str
    advice: str = ""
