"""The stages of a controller that estimates its state or tracks a reference.

Such a controller steers the plant to a *target* (x*, u*): a state, and the input that holds the
plant there. With the actor mu, its law is

    u = u* + mu(x - x*),

where x is measured or estimated. These stages run before the actor. They never form x* itself,
but hand on the two *terms* that the law needs:

    signals.actor_input = x - x*,   (..., n)
    signals.u           = u*,       (..., m), the feedforward input.

`LinearFilter` sets the terms. The other two stages then move the target. A move by (dx*, du*) adds
[-dx*, du*] to the terms, side by side as one vector of n + m entries, and the columns of these
stages' matrices are moves in that form.

All matrices are fields of a `LinearMemory`, here called `maps`, which `control.linear` designs.
Below, the measurement and the reference have p entries each. With no observer, p is n.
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
    """An observer, integral action or both. With s = [state, measurement, reference], it computes

        x - x*     = view s
        u*         = feedforward s
        next state = update [s, applied input].

    The state has k entries. It is updated with the input that was really applied, so that it
    cannot wind up. On a take-over it starts where it would have come to rest, had the measurement
    and the input long stood still:

        state = state_at_rest [measurement, input].
    """

    view: Tensor  # (n, k + 2p)
    feedforward: Tensor  # (m, k + 2p)
    update: Tensor  # (k, k + 2p + m)
    state_at_rest: Tensor  # (k, p + m)

    def __init__(self, maps: LinearMemory, set_point: Tensor) -> None:
        super().__init__()
        self.state_size = len(maps.update)
        self.register_buffer("view", _as_tensor(maps.view, set_point))
        self.register_buffer("feedforward", _as_tensor(maps.feedforward, set_point))
        self.register_buffer("update", _as_tensor(maps.update, set_point))
        self.register_buffer("state_at_rest", _as_tensor(maps.settled(len(set_point)), set_point))

    def forward(self, signals: Signals, state: Tensor) -> tuple[Signals, Tensor]:
        s = torch.cat([state, signals.x, signals.reference], -1)
        return signals._replace(actor_input=s @ self.view.T, u=s @ self.feedforward.T), state

    def commit(self, signals: Signals, state: Tensor) -> Tensor:
        return torch.cat([state, signals.x, signals.reference, signals.u], -1) @ self.update.T

    def resume(self, signals: Signals) -> Tensor:
        return torch.cat([signals.x, signals.u], -1) @ self.state_at_rest.T


class ReferenceMotion(Stage):
    """It moves the target ahead of a reference that moves steadily, so that the state does not lag.

    With dr for the reference's steady change in one period, (..., p), it computes

        terms <- terms + motion dr.

    Its state, (..., 2p), is the last reference, and then that reference's last change.
    """

    motion: Tensor  # (n + m, p)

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
        terms = _terms_of(signals) + _steady_change(change, last_change) @ self.motion.T
        return _with_terms(signals, terms), torch.cat([signals.reference, change], -1)


class InputSharing(Stage):
    """While u* has an input past its limit, it moves the target so that the others make up for it.

    With `feasible` for the terms of a nearby target whose u* is within the limits, it computes

        share <- share + onset (saturated - share),   where saturated is 1 or 0
        terms <- terms + share (feasible - terms).

    Its state is the share, (..., 1). That follows with a lag, so that a gust which saturates an
    input for a moment does not move the target.

    Args:
        moves: (n + m, m): `maps.spare`. Column i is the move from one state of rest to another
            that changes input i at the least cost in the outputs. Its length does not matter.
        onset: (1,): how far the share closes on 0 or 1 in each period.
        limits: (m, 2), in deviations.
    """

    state_size = 1
    moves: Tensor
    onset: Tensor
    limits: Tensor

    def __init__(self, moves: np.ndarray, onset: np.ndarray, limits: Tensor) -> None:
        super().__init__()
        self.register_buffer("moves", _as_tensor(moves, limits))
        self.register_buffer("onset", _as_tensor(onset, limits))
        self.register_buffer("limits", limits)

    def forward(self, signals: Signals, state: Tensor) -> tuple[Signals, Tensor]:
        excess = (signals.u - clipped(signals.u, self.limits)).abs().sum(-1, keepdim=True)
        is_saturated = (excess > 0).to(state)
        share = state + self.onset * (is_saturated - state)
        terms = _terms_of(signals)
        terms = terms + share * (self._feasible(terms) - terms)
        return _with_terms(signals, terms), share

    def _feasible(self, terms: Tensor) -> Tensor:
        """The terms, (..., n + m), after moves that bring each entry of u* within its limits.

        This is Gaussian elimination. For each input i that is past its limit by `excess`:

        1. Scale move i to a `direction` that changes input i by 1. The divisor is the pivot.
        2. Subtract excess * direction from the terms, which puts input i on its limit.
        3. Subtract from every move the multiple of `direction` that makes it leave input i alone.
           So input i stays on its limit while the later ones are treated.
        """
        m = len(self.limits)
        least_pivots = _LEAST_PIVOT * self.moves[-m:].diagonal() + tiny(self.moves)
        # Step 3 differs within a batch, so each member gets its own moves, (..., n + m, m).
        moves = self.moves.expand(*terms.shape[:-1], -1, -1)
        # There are two passes, since making up for one input may take an earlier one past its
        # limit.
        for i in [*range(m), *range(m)]:
            # u* is the last m entries of the terms, so this index counts from the end.
            row = i - m
            u = terms[..., row]
            excess = (u - u.clamp(self.limits[i, 0], self.limits[i, 1]))[..., None]

            move = moves[..., i]
            pivot = move[..., row, None].maximum(least_pivots[i])
            direction = move / pivot
            terms = terms - excess * direction

            # The last m rows of the moves are symmetric. So the end of move i also says how much
            # each move changes input i.
            effects_on_input = move[..., None, -m:]
            eliminated = torch.where(excess != 0, direction, torch.zeros_like(direction))
            moves = moves - eliminated[..., None] * effects_on_input
        return terms


def tracking_stages(
    maps: LinearMemory | None, set_point: Tensor, angles: Sequence[int], limits: Tensor | None
) -> dict[str, Stage]:
    """The stages that these maps call for, by key. The `limits` are in deviations."""
    if maps is None:
        return {}
    stages: dict[str, Stage] = {"linear_filter": LinearFilter(maps, set_point)}
    if maps.motion is not None:
        stages["reference_motion"] = ReferenceMotion(maps.motion, set_point, angles)
    if maps.spare is None or maps.onset is None:
        return stages
    if limits is not None and len(limits) > 1:
        stages["input_sharing"] = InputSharing(maps.spare, maps.onset, limits)
    return stages


def _steady_change(change: Tensor, last_change: Tensor) -> Tensor:
    """The lesser of two successive changes that agree in sign. So a step counts as no motion."""
    upward = change.minimum(last_change).clamp_min(0)
    downward = change.maximum(last_change).clamp_max(0)
    return upward + downward


def _terms_of(signals: Signals) -> Tensor:
    """[x - x*, u*], (..., n + m)."""
    return torch.cat([signals.actor_input, signals.u], -1)


def _with_terms(signals: Signals, terms: Tensor) -> Signals:
    """The signals with these terms in place of their own."""
    actor_input, u = terms.split([signals.actor_input.shape[-1], signals.u.shape[-1]], -1)
    return signals._replace(actor_input=actor_input, u=u)


def _as_tensor(matrix: np.ndarray, other: Tensor) -> Tensor:
    """A copy in the dtype and on the device of `other`."""
    return torch.tensor(matrix).to(other)
