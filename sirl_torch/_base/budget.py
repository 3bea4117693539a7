"""Plant time: how much of it a run may take, and how much it has taken."""

import math

from sirl_torch._base.checks import positive
from sirl_torch._base.errors import TrialFailed


class OutOfPlantTime(TrialFailed):
    def __init__(self, purpose: str) -> None:
        super().__init__("duration", f"is too short for {purpose}; lengthen it")


class Budget:
    """Whatever runs the plant spends its seconds here. With no `seconds` there is no limit."""

    def __init__(self, seconds: float | None = None, parent: "Budget | None" = None) -> None:
        self.limit, self.spent = math.inf if seconds is None else seconds, 0.0
        self._parent = parent

    @property
    def left(self) -> float:
        own = max(0.0, self.limit - self.spent)
        return own if self._parent is None else min(own, self._parent.left)

    def require(self, seconds: float, purpose: str) -> None:
        if not 0 < seconds <= self.left:
            raise OutOfPlantTime(purpose)

    def spend(self, seconds: float) -> None:
        self.spent += seconds
        if self._parent is not None:
            self._parent.spend(seconds)

    def share(self, fraction: float) -> "Budget":
        """A part of what is left. What it spends is spent here too."""
        return Budget(fraction * self.left, self)


def budget_of(key: str, seconds: float | None) -> Budget:
    """From a user's setting."""
    return Budget(None if seconds is None else positive(key, seconds))
