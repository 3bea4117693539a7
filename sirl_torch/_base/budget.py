"""Plant time: how much of it a run may take, and how much it has taken."""

import math

from sirl_torch._base.checks import positive
from sirl_torch._base.errors import TrialFailed


class OutOfPlantTime(TrialFailed):
    """Too little plant time is left for `purpose`."""

    def __init__(self, purpose: str) -> None:
        super().__init__("duration", f"is too short for {purpose}; lengthen it")


class Budget:
    """An account of plant seconds. Whatever runs the plant spends its seconds here.

    With no `seconds` there is no limit. A budget with a `parent` is a part of that one: what it
    spends is spent there too, and it never has more left than the parent has.
    """

    def __init__(self, seconds: float | None = None, parent: "Budget | None" = None) -> None:
        self.limit = math.inf if seconds is None else seconds
        self.spent = 0.0
        self._parent = parent

    @property
    def left(self) -> float:
        """The seconds that may still be spent."""
        unspent = max(0.0, self.limit - self.spent)
        if self._parent is None:
            return unspent
        return min(unspent, self._parent.left)

    def require(self, seconds: float, purpose: str) -> None:
        """Raise `OutOfPlantTime` unless `seconds` is positive and that many are left."""
        if not 0 < seconds <= self.left:
            raise OutOfPlantTime(purpose)

    def spend(self, seconds: float) -> None:
        """Record that the plant has run for `seconds`, even if that passes the limit."""
        self.spent += seconds
        if self._parent is not None:
            self._parent.spend(seconds)

    def share(self, fraction: float) -> "Budget":
        """A budget of this fraction of what is left."""
        return Budget(fraction * self.left, parent=self)


def budget_of(key: str, seconds: float | None) -> Budget:
    """The budget that a user's setting `key` asks for. None sets no limit."""
    if seconds is None:
        return Budget()
    return Budget(positive(key, seconds))
