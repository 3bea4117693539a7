"""The stages of a controller that estimates its state or tracks a reference.

They run before the actor, and together they steer it to a *target*: they shift its input, so that
zero means being on the target, and they set the feedforward input that holds the plant there. Their
matrices are those of a `LinearMemory`, which `control.linear` designs.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.control.stage import Signals, Stage
from sirl_torch.control.stages import clipped
from sirl_torch.core.region import wrapped

# An input with less than this share of its first freedom left counts as fixed. Anything smaller
# would be the rounding of single precision.
_LEAST_PIVOT = 1e-6


class LinearFilter(Stage):
    """An observer, integral action or both. With s = [state, x, reference], it computes

        actor_input = view s,    u = feedforward s,    next state = update [s, applied input].

    The state is updated with the input that was really applied, so that it cannot wind up.
    """

    view: Tensor
    feedforward: Tensor
    update: Tensor
    settled: Tensor

    def __init__(self, memory: LinearMemory, set_point: Tensor) -> None:
        super().__init__()
        self.state_size = len(memory.update)
        self.register_buffer("view", _as_tensor(memory.view, set_point))
        self.register_buffer("feedforward", _as_tensor(memory.feedforward, set_point))
        self.register_buffer("update", _as_tensor(memory.update, set_point))
        self.register_buffer("settled", _as_tensor(memory.settled(len(set_point)), set_point))

    def forward(self, signals: Signals, state: Tensor) -> tuple[Signals, Tensor]:
        s = torch.cat([state, signals.x, signals.reference], -1)
        return signals._replace(actor_input=s @ self.view.T, u=s @ self.feedforward.T), state

    def commit(self, signals: Signals, state: Tensor) -> Tensor:
        return torch.cat([state, signals.x, signals.reference, signals.u], -1) @ self.update.T

    def resume(self, signals: Signals) -> Tensor:
        return torch.cat([signals.x, signals.u], -1) @ self.settled.T


class ReferenceMotion(Stage):
    """It moves the target ahead of a reference that moves steadily, so that the state does not lag.

    Its state is the last reference, and then that reference's last change.
    """

    motion: Tensor

    def __init__(self, motion: np.ndarray, set_point: Tensor, angles: Sequence[int]) -> None:
        super().__init__()
        self.state_size = 2 * len(set_point)
        self.angles = tuple(angles)
        self.register_buffer("motion", _as_tensor(motion, set_point))

    def forward(self, signals: Signals, state: Tensor) -> tuple[Signals, Tensor]:
        last_reference, last_change = state.chunk(2, -1)
        change = wrapped(signals.reference - last_reference, self.angles)
        # On a take-over there is no last reference, and so no change.
        change = change * (1 - signals.taking_over)
        target = _target(signals) + _steady_motion(change, last_change) @ self.motion.T
        return _with_target(signals, target), torch.cat([signals.reference, change], -1)


class InputSharing(Stage):
    """While the target needs an input past its limit, the other inputs make up for that one.

    Its state is the share of that correction which is applied. The share follows with a lag, so
    that a gust which saturates an input for a moment does not move the target.

    Args:
        spare: Column i is the change of the target that moves input i at the least harm.
        onset: (1,): how far the share closes on 0 or 1 in each period.
        limits: (m, 2), in deviations.
    """

    state_size = 1
    spare: Tensor
    onset: Tensor
    limits: Tensor

    def __init__(self, spare: np.ndarray, onset: np.ndarray, limits: Tensor) -> None:
        super().__init__()
        self.register_buffer("spare", _as_tensor(spare, limits))
        self.register_buffer("onset", _as_tensor(onset, limits))
        self.register_buffer("limits", limits)

    def forward(self, signals: Signals, state: Tensor) -> tuple[Signals, Tensor]:
        excess = (signals.u - clipped(signals.u, self.limits)).abs().sum(-1, keepdim=True)
        is_saturated = (excess > 0).to(state)
        share = state + self.onset * (is_saturated - state)
        target = _target(signals)
        target = target + share * (self._within_limits(target) - target)
        return _with_target(signals, target), share

    def _within_limits(self, target: Tensor) -> Tensor:
        """The target, moved along the columns of `spare` until its inputs are within their limits.

        This is Gaussian elimination: an input that passes its limit is fixed there, and is then
        taken out of the other columns.
        """
        m = len(self.limits)
        least_pivots = _LEAST_PIVOT * self.spare[-m:].diagonal() + tiny(self.spare)
        spare = self.spare.expand(*target.shape[:-1], -1, -1)
        # There are two passes, since making up for one input may take an earlier one past its
        # limit.
        for i in [*range(m), *range(m)]:
            # The inputs are the last m entries of the target.
            row = i - m
            u = target[..., row]
            excess = (u - u.clamp(self.limits[i, 0], self.limits[i, 1]))[..., None]
            column = spare[..., i]
            direction = column / column[..., row, None].maximum(least_pivots[i])
            target = target - excess * direction
            eliminated = torch.where(excess != 0, direction, torch.zeros_like(direction))
            spare = spare - eliminated[..., None] * column[..., None, -m:]
        return target


def _steady_motion(change: Tensor, last_change: Tensor) -> Tensor:
    """The lesser of two successive changes that agree in sign. So a step counts as no motion."""
    upward = change.minimum(last_change).clamp_min(0)
    downward = change.maximum(last_change).clamp_max(0)
    return upward + downward


def _target(signals: Signals) -> Tensor:
    """The actor's input and the feedforward input, side by side."""
    return torch.cat([signals.actor_input, signals.u], -1)


def _with_target(signals: Signals, target: Tensor) -> Signals:
    actor_input, u = target.split([signals.actor_input.shape[-1], signals.u.shape[-1]], -1)
    return signals._replace(actor_input=actor_input, u=u)


def _as_tensor(matrix: np.ndarray, other: Tensor) -> Tensor:
    """A copy in the dtype and on the device of `other`."""
    return torch.tensor(matrix).to(other)
