"""The fence that keeps a rig's exploration within the user's region."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sirl_torch.problems.problem import Problem

# The fence stands this many of the largest steps inside the region's edge: one step crosses it, and
# the plant moves on during the next one, which makes the input safe.
_STEPS_OF_MARGIN = 2
# However large the steps are, the fence leaves this share of the way from the set point.
_LEAST_SHARE = 0.5
# A start gets room of this share of the region's half-width, so that noise does not cross at once.
_ROOM_FOR_START = 0.1
# An angle whose range is this share of a turn goes all the way round, and has no edge.
_NEARLY_ROUND = 0.9
# An entry counts the steps if its changes are equal to this share.
_EVEN = 1e-5


class _Box(NamedTuple):
    """Bounds on each entry of a deviation from the set point."""

    low: np.ndarray
    high: np.ndarray

    def holds(self, x: np.ndarray) -> np.ndarray:
        """Whether each entry is within its bounds, (n,)."""
        return (self.low <= x) & (x <= self.high)

    def with_room(self, x: np.ndarray, room: np.ndarray) -> "_Box":
        return _Box(np.minimum(self.low, x - room), np.maximum(self.high, x + room))


class Fence:
    """It follows a rig's readings, and says where exploration must pause or end.

    A rig may start outside the region, so the fence also encloses the start. If a reset leaves the
    plant where it was, that is no new start: else each episode could go further than the last.
    Without a region of the user's there is no fence.

    Attributes:
        allows_exploration: Whether the last reading is inside.
        is_crossed: Whether it is outside, and also beyond where this episode began.
    """

    def __init__(self, problem: Problem) -> None:
        self._exists = problem.region_given
        self._set_point = np.array(problem.set_point.tolist())
        self._region = _Box(*np.array(problem.centred_region.bounds.T.tolist()))
        width = self._region.high - self._region.low
        self._room = _ROOM_FOR_START * width / 2
        self._is_angle = self._mask(problem.region.angles)
        self._has_edge = ~(self._is_angle & (width > _NEARLY_ROUND * math.tau))

        # Until the state is known, any entry may be one, or may be a cosine that lives on its edge.
        self._is_watched = self._mask(range(problem.n_states))
        self._has_margin = self._mask(())
        self._least_change = np.full_like(width, math.inf)
        self._most_change = np.full_like(width, -math.inf)

        self._last: np.ndarray | None = None
        self._home = self._start = np.zeros_like(width)
        self.allows_exploration = True
        self.is_crossed = False

    def watch(self, states: Sequence[int], on_circle: Sequence[int] = ()) -> None:
        """Heed only these entries: plain states, and the cosines and sines of angles."""
        self._is_watched = self._mask([*states, *on_circle])
        self._has_margin = self._mask(states)

    def begin(self, reading: Sequence[float]) -> None:
        """Take the first reading of an episode."""
        if not self._exists:
            return
        x = self._wrapped(reading - self._set_point)
        self._start = x
        if self._last is None or self._was_moved(self._wrapped(x - self._last)):
            self._home = x
        self._place(x)

    def follow(self, reading: Sequence[float]) -> None:
        """Take a later reading of the episode."""
        if self._last is None:
            return
        x = self._wrapped(reading - self._set_point)
        change = self._wrapped(x - self._last)
        self._least_change = np.minimum(self._least_change, change)
        self._most_change = np.maximum(self._most_change, change)
        self._place(x)

    def _was_moved(self, change: np.ndarray) -> bool:
        return bool((self._is_watched & (abs(change) > self._room)).any())

    def _place(self, x: np.ndarray) -> None:
        self._last = x
        largest_change = np.maximum(self._most_change, -self._least_change).clip(min=0)
        spread = self._most_change - self._least_change
        counts_steps = (spread >= 0) & (spread <= _EVEN * largest_change)
        # An angle that starts outside its range may come in from either side.
        may_turn = self._is_angle & ~self._region.holds(self._home)
        is_free = counts_steps | may_turn | ~self._has_edge | ~self._is_watched

        fence = self._inside_edge(largest_change).with_room(self._home, self._room)
        self.allows_exploration = bool((is_free | fence.holds(x)).all())
        with_start = fence.with_room(self._start, self._room)
        self.is_crossed = not (is_free | with_start.holds(x)).all()

    def _inside_edge(self, largest_change: np.ndarray) -> _Box:
        """The region, less a margin for the steps that it takes to stop."""
        margin = _STEPS_OF_MARGIN * largest_change * self._has_margin
        low, high = self._region
        return _Box(
            np.minimum(low + margin, _LEAST_SHARE * low),
            np.maximum(high - margin, _LEAST_SHARE * high),
        )

    def _wrapped(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._is_angle, (x + math.pi) % math.tau - math.pi, x)

    def _mask(self, entries: Sequence[int]) -> np.ndarray:
        return np.isin(np.arange(len(self._set_point)), entries)
