"""The linear part of a controller that remembers: its state estimator and its integral action."""

from typing import NamedTuple

import numpy as np

# Least squares drops only those directions that are singular to within rounding.
RANK_TOLERANCE = 1e-14


class StateSpace(NamedTuple):
    """The sampled system state+ = A state + B input, output = C state + D input."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


class LinearMemory(NamedTuple):
    """The linear maps around the actor mu, in a controller that has a state: its memory.

    They act on the signals s = [memory, y, reference], in deviations from the set point:

        u       = feedforward s + mu(view s)
        memory+ = update [s, u]

    The update sees u after its limits. Below, the memory has k entries, y and the reference have p
    each, s has w = k + 2p, u has m, and the actor takes n.

    A controller that tracks steers to a target, which is a state of rest. Only such a controller
    has the last three fields. The rows of `motion` and `spare` are changes of
    [view s, feedforward s], which move the target.

    Checkpoints store the fields by position, so their order must not change.

    Attributes:
        view: (n, w), gives the actor's argument.
        feedforward: (m, w), gives the input that holds the target.
        update: (k, w + m), gives the next memory.
        motion: (n + m, p), the change for each unit by which the reference moves in a period.
        spare: (n + m, m). Column i is the change that moves input i at the least cost in the
            outputs. With it, the other inputs make up for one that saturates.
        onset: (1,). The change by `spare` comes in with a lag, by this share in each period.
    """

    view: np.ndarray
    feedforward: np.ndarray
    update: np.ndarray
    motion: np.ndarray | None = None
    spare: np.ndarray | None = None
    onset: np.ndarray | None = None

    @classmethod
    def none(cls, n_states: int, n_inputs: int) -> "LinearMemory":
        """The maps of plain state feedback, u = mu(y), whose memory is empty."""
        n_signals = 2 * n_states
        return cls(
            view=np.eye(n_states, n_signals),
            feedforward=np.zeros((n_inputs, n_signals)),
            update=np.zeros((0, n_signals + n_inputs)),
        )

    def for_first_inputs(self, inputs: int) -> "LinearMemory":
        """The maps for so many inputs alone. The further inputs stay at zero."""
        n_viewed, n_signals = self.view.shape
        target_rows = n_viewed + inputs
        return LinearMemory(
            view=self.view,
            feedforward=self.feedforward[:inputs],
            update=self.update[:, : n_signals + inputs],
            motion=None if self.motion is None else self.motion[:target_rows],
            spare=None if self.spare is None else self.spare[:target_rows, :inputs],
            onset=self.onset,
        )

    def linear(self, gain: np.ndarray) -> StateSpace:
        """The controller as a system from [y, reference] to u, for mu(z) = -gain z and no limits.

        Its state is the memory. The gain may have rows for further inputs, such as a log's
        disturbances, which the memory knows nothing of.
        """
        k = len(self.update)
        n_further = len(gain) - len(self.feedforward)
        feedforward = np.pad(self.feedforward, ((0, n_further), (0, 0)))
        update = np.pad(self.update, ((0, 0), (0, n_further)))
        # Each of these matrices maps the signals s to what it is named after.
        signals = np.eye(self.view.shape[1])
        u = feedforward - gain @ self.view
        next_memory = update @ np.vstack([signals, u])
        return StateSpace(A=next_memory[:, :k], B=next_memory[:, k:], C=u[:, :k], D=u[:, k:])

    def settled(self, n_outputs: int) -> np.ndarray:
        """The map, (k, p + m), from [y, u] that have long stood still to the memory.

        It solves memory = update [memory, y, 0, u].
        """
        k = len(self.update)
        block_ends = np.cumsum([k, n_outputs, n_outputs])
        from_memory, from_y, _from_reference, from_u = np.hsplit(self.update, block_ends)
        solution, *_ = np.linalg.lstsq(
            np.eye(k) - from_memory, np.hstack([from_y, from_u]), rcond=RANK_TOLERANCE
        )
        return solution

    def slowed(self, periods: int) -> "LinearMemory":
        """The maps that make so many updates at once, while y, the reference and u stand still."""
        k, width = self.update.shape
        standing_still = np.eye(width)[k:]
        one_period = np.vstack([self.update, standing_still])
        return self._replace(update=np.linalg.matrix_power(one_period, periods)[:k])
