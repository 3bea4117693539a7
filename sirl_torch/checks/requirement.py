"""What a kind of problem asks of a controller beyond stability, such as an attenuation level."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from sirl_torch.checks.criteria import Criteria
from sirl_torch.checks.judgement import Judgement, Objection
from sirl_torch.checks.optimality import Optimality


class Requirement(ABC):
    """The measurements of such a demand. They bring their own words, so `judge` knows no kinds."""

    @abstractmethod
    def infeasible(self) -> Judgement | None:
        """The verdict if no controller at all could meet it, and otherwise None."""

    @abstractmethod
    def unmet(self, optimality: Optimality | None, criteria: Criteria) -> Judgement | None:
        """The verdict if this stable controller is not shown to meet it, and otherwise None."""

    @abstractmethod
    def achievement(self) -> str:
        """What a controller that meets it does. The words follow "the loop is stable and"."""

    @abstractmethod
    def objections(self) -> Iterator[Objection]:
        """What speaks against `converged`, although it is met."""

    @abstractmethod
    def measures(self) -> dict[str, float]:
        """Its entries of `Result.evidence`."""
