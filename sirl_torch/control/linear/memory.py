"""The linear part of a controller that remembers."""

from typing import NamedTuple

import numpy as np


class LinearMemory(NamedTuple):
    """Linear maps of the signals s = [memory, y, reference], in deviations from the set point.

    u = feedforward s + mu(view s), and the next memory is update [s, u], with u within its limits.

    A controller that tracks steers to a target. Two more maps move it, and the rows of each are
    changes of [view s, feedforward s]. `motion` is for each unit by which the reference moves in a
    period. Column i of `spare` is the change that moves input i at the least harm to the outputs.
    That change comes in with a lag, by the share `onset`, (1,), in each period.
    """

    view: np.ndarray
    feedforward: np.ndarray
    update: np.ndarray
    motion: np.ndarray | None = None
    spare: np.ndarray | None = None
    onset: np.ndarray | None = None

    @classmethod
    def none(cls, n_states: int, n_inputs: int) -> "LinearMemory":
        width = 2 * n_states
        return cls(
            np.eye(n_states, width), np.zeros((n_inputs, width)), np.zeros((0, width + n_inputs))
        )

    def of_first(self, inputs: int) -> "LinearMemory":
        """Without the further inputs, which stay at zero."""
        rows, signals = len(self.view) + inputs, self.view.shape[1]
        return LinearMemory(
            self.view,
            self.feedforward[:inputs],
            self.update[:, : signals + inputs],
            None if self.motion is None else self.motion[:rows],
            None if self.spare is None else self.spare[:rows, :inputs],
            self.onset,
        )

    def linear(self, gain: np.ndarray) -> tuple[np.ndarray, ...]:
        """A, B, C and D from [y, reference] to u, for mu(z) = -gain z and no limits."""
        size, output = len(self.update), self.feedforward - gain @ self.view
        update = self.update @ np.r_[np.eye(output.shape[1]), output]
        return update[:, :size], update[:, size:], output[:, :size], output[:, size:]

    def settled(self, n_outputs: int) -> np.ndarray:
        """From [y, u] that have stood still for long, to the memory."""
        size = len(self.update)
        own, y, _, u = np.split(self.update, np.cumsum([size, n_outputs, n_outputs]), 1)
        return np.linalg.lstsq(np.eye(size) - own, np.c_[y, u], rcond=1e-14)[0]

    def slowed(self, periods: int) -> "LinearMemory":
        """Updated so many times at once, while y, the reference and u stand still."""
        size, width = self.update.shape
        once = np.r_[self.update, np.eye(width)[size:]]
        return self._replace(update=np.linalg.matrix_power(once, periods)[:size])
