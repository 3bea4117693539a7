"""The held form of any `TuningFlow`: the flow, integrated over the window that has just ended.

The window's delta is held, and its E moves with the weights: E + delta'(W - W0). A flow that reads
x or u sees the window's samples go by again.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny
from sirl_torch.core.integration import Solver
from sirl_torch.core.readings import StoredWindows
from sirl_torch.core.weights import ActorCritic
from sirl_torch.core.windows import Windows

if TYPE_CHECKING:
    from sirl_torch.core.laws import Measurement
    from sirl_torch.core.tuning_flow import TuningFlow

# The stiffness is measured over a move of the weights by this share of 1 + |W|.
_TRIAL_MOVE = 1e-3
# For a flow with readings or a state, that takes this many rounds of the power method.
_POWER_ROUNDS = 3
# A step lasts at most this many of the flow's shortest time constant. The rk4 method is stable up
# to 2.78, which leaves room for a flow that grows stiffer within the window.
_TIME_CONSTANTS_IN_A_STEP = 1.0
# A flow that needs more steps than this in one window is let diverge, which its verdict says.
_MOST_STEPS = 10_000
_RK4 = Solver()


class HeldField:
    """dy/dt for y = [W, the flow's own state], (B, ...), on one window.

    Args:
        flow: The law.
        networks: For the readings.
        weights: (B, N), under which the window ran.
        measured: The window.
        rate: (B,): the learning rate of each run.
        start_time: The plant time at the window's start.
        stack: The stored windows, (B, S, ...), if the flow reads them.
    """

    def __init__(
        self,
        flow: TuningFlow,
        networks: ActorCritic,
        weights: Tensor,
        measured: Measurement,
        *,
        rate: Tensor,
        start_time: float,
        stack: Windows | None,
    ) -> None:
        self.flow = flow
        self.networks = networks
        self.measured = measured
        self.start_time = start_time
        self._rate = rate[:, None, None]
        self._first_weights = weights[:, None]
        self._first_error = measured.error[..., None]
        self._stack = stack
        self._stored_residual = None if stack is None else networks.on(stack)

    def __call__(self, y: Tensor, fraction: float) -> Tensor:
        """dy/dt when this fraction of the window has passed. It is the mean over the plants."""
        delta = self.measured.regressor
        _, n_rows, n_weights = delta.shape
        for_each_row = y[:, None].expand(-1, n_rows, -1)
        weights, state = for_each_row.tensor_split([n_weights], -1)
        error = self._first_error + ((weights - self._first_weights) * delta).sum(-1, keepdim=True)
        t = y.new_full((), self.start_time + fraction * self.measured.duration)
        readings = self._readings(weights, fraction) if self.flow.wanted_readings else {}
        velocity = self.flow.velocity(self._rate, t, weights, state, error, delta, **readings)
        return velocity[:, 0] if n_rows == 1 else velocity.mean(1)

    def _readings(self, weights: Tensor, fraction: float) -> dict[str, Any]:
        windows = self.measured.windows
        sample = round(fraction * (windows.states.shape[-2] - 1))
        x = windows.states[:, :, sample].repeat_interleave(self.networks.n_critics, 1)
        u = windows.inputs[:, :, sample].repeat_interleave(self.networks.n_critics, 1)
        readings = self.flow.take_readings(self.networks, weights, x, u)
        if self._stack is not None and self._stored_residual is not None:
            discount = self.networks.task.discount
            error, delta = self._stored_residual.linearise(weights[:, 0], discount)
            for_each_row = (-1, weights.shape[1], -1, -1)
            readings["stored"] = StoredWindows(
                error[:, None, :, None].expand(for_each_row),
                delta[:, None].expand(for_each_row),
                self._stack,
            )
        return readings

    def integrate(self, y: Tensor, *, is_lipschitz: bool) -> Tensor:
        """y at the window's end."""
        if is_lipschitz:
            n_steps = self._steps_for_stiffness(y)
        else:
            # No step resolves such a flow near E = 0, so it takes as many as the plant does.
            n_steps = self.measured.windows.states.shape[-2] - 1
        for step in range(n_steps):
            fractions = [[(step + stage) / n_steps] for stage in _RK4.stages]
            y = _RK4.step(self, y, self.measured.duration / n_steps, fractions)
        return y

    @torch.no_grad()
    def _steps_for_stiffness(self, y: Tensor) -> int:
        """As many as the flow's fastest decay on this window needs."""
        n_weights = self.networks.n_weights
        move = _TRIAL_MOVE * (1 + y[:, :n_weights].norm(dim=-1, keepdim=True))
        decays = []
        if not self.flow.wanted_readings:
            decays.append(self._decay_along_regressors(y, move))
        if self.flow.wanted_readings or y.shape[-1] > n_weights:
            decays.append(self._decay_by_power_method(y, move))

        # A run that has diverged must not hold up the others.
        decay = float(torch.cat(decays).nan_to_num(0.0, 0.0).max())
        n_steps = math.ceil(decay * self.measured.duration / _TIME_CONSTANTS_IN_A_STEP)
        return min(max(1, n_steps), _MOST_STEPS)

    def _decay_along_regressors(self, y: Tensor, move: Tensor) -> Tensor:
        """(B,), in 1/s. E runs toward zero, so the slope counts there and at its first value."""
        delta = self.measured.regressor
        n_runs, n_rows, n_weights = delta.shape
        weights, state = y[:, None].tensor_split([n_weights], -1)
        length = move[:, None]
        moved = weights + length * _unit(delta)
        rise = length * delta.norm(dim=-1, keepdim=True)

        # The four trials stand in the place of further plants, so that one call serves them all.
        unmoved = weights.expand_as(moved)
        errors = [self._first_error, self._first_error + rise, 0 * rise, rise]
        velocity = self.flow.velocity(
            self._rate,
            y.new_full((), self.start_time),
            torch.cat([unmoved, moved, unmoved, moved], 1),
            state.expand(-1, 4 * n_rows, -1),
            torch.cat(errors, 1),
            delta.repeat(1, 4, 1),
        )
        before, after = velocity[..., :n_weights].view(n_runs, 2, 2, n_rows, -1).unbind(2)
        return (after - before).norm(dim=-1).amax(1).mean(1) / move[:, 0]

    def _decay_by_power_method(self, y: Tensor, move: Tensor) -> Tensor:
        """(B,), in 1/s: the largest eigenvalue of the field's Jacobian at y, by differences."""
        velocity = self(y, 0.0)
        # The second term gives the method a start where the flow stands still.
        direction = _unit(velocity) + _unit(torch.ones_like(y)) / 2
        decay = y.new_zeros(len(y))
        for _ in range(_POWER_ROUNDS):
            direction = (self(y + move * _unit(direction), 0.0) - velocity) / move
            decay = decay.maximum(direction.norm(dim=-1))
        return decay


def _unit(vectors: Tensor) -> Tensor:
    return vectors / vectors.norm(dim=-1, keepdim=True).clamp_min(tiny(vectors))
