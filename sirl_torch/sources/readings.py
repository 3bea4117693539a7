"""The test that a reading of a rig must pass before anything is computed from it."""

import math
from collections.abc import Sequence

from sirl_torch.problems.problem import Problem

# No plant that is sampled often enough to be controlled grows this many times in one step.
_IMPOSSIBLE_GROWTH = 100


class ReadingTest:
    """It passes readings that are finite, and that the plant can have reached.

    The second needs a scale, and so a region of the user's. A reading then fails if it is a
    hundred times further from the set point than that region's edge and every earlier reading.
    It works on plain numbers, since it runs in every period of a live loop.
    """

    def __init__(self, problem: Problem) -> None:
        self._set_point = problem.set_point.tolist()
        self._has_scale = problem.region_given
        self._furthest = problem.centred_region.scale.tolist()
        for angle in problem.region.angles:
            # A wrapped angle may jump by a whole turn.
            self._furthest[angle] = max(self._furthest[angle], math.tau)
        self._is_first = True

    def fault_of(self, reading: Sequence[float]) -> str | None:
        """What is wrong with a reading of n numbers, or None. It remembers those that pass."""
        if not all(map(math.isfinite, reading)):
            return "is not finite"
        if not self._has_scale:
            return None

        distances = [abs(x - centre) for x, centre in zip(reading, self._set_point, strict=True)]
        pairs = list(zip(distances, self._furthest, strict=True))
        has_jumped = any(now > _IMPOSSIBLE_GROWTH * before for now, before in pairs)
        if has_jumped and not self._is_first:
            return f"is over {_IMPOSSIBLE_GROWTH} times beyond the region and all earlier readings"
        self._furthest = [max(pair) for pair in pairs]
        self._is_first = False
        return None
