"""The safety filter: it lets an input through as far as a backup controller could still cope."""

import torch
from torch import Tensor

from sirl_torch.control.stage import Constraint

# The filter holds the state at this share of each limit.
LEVEL = 0.98
# This share of an input's largest effect on a face bounds the correction for a face that the
# input hardly moves.
_DAMPING = 0.01
# This keeps a ratio defined where nothing is allowed and nothing is asked.
FLOOR = 1e-9


class SafetyFilter(Constraint):
    """A control barrier function on a linear model, in deviations from set point and trim.

    The admissible states form a polytope, in which every entry of h = `faces` x is below LEVEL.
    On the model dh/dt = `drift` x + `effect` u, and the filter demands dh/dt <= `rate` (LEVEL - h).
    An input that asks for more is drawn toward the backup controller's, -`gain` x within `limits`.
    """

    faces: Tensor  # (faces, n)
    drift: Tensor  # (faces, n)
    effect: Tensor  # (faces, m)
    gain: Tensor  # (m, n)
    limits: Tensor  # (m, 2)
    rate: Tensor  # (), in 1/s

    def __init__(self, **parts: Tensor) -> None:
        super().__init__()
        for name in ("faces", "drift", "effect", "gain", "limits", "rate"):
            self.register_buffer(name, parts[name].contiguous().clone())

    def project(self, u: Tensor, x: Tensor) -> Tensor:
        n_controls = len(self.gain)
        if u.shape[-1] > n_controls:
            # The further inputs are disturbances, which are not ours to filter.
            controls = self.project(u[..., :n_controls], x)
            return torch.cat([controls, u[..., n_controls:]], -1)

        # An input is safe if effect u <= allowed, on every face.
        allowed = self.rate * (LEVEL - x @ self.faces.T) - x @ self.drift.T
        backup = self._backup_input(x, allowed)

        # The result is the furthest safe point on the line from the backup input to u.
        margin = (allowed - backup @ self.effect.T).maximum(FLOOR * self.rate)
        asked = (u - backup) @ self.effect.T
        share = (margin / margin.maximum(asked)).amin(-1, keepdim=True)
        return u + (share - 1) * (u - backup)

    def _backup_input(self, x: Tensor, allowed: Tensor) -> Tensor:
        low = self.limits[:, 0]
        high = self.limits[:, 1]
        backup = torch.clamp(-x @ self.gain.T, low, high)

        # Where the model was wrong, even the backup asks too much. One gradient step on the squared
        # violation, of Polyak's length, corrects it.
        violation = torch.relu(backup @ self.effect.T - allowed)
        gradient = violation @ self.effect
        squared_violation = violation.square().sum(-1, keepdim=True)
        damping = _DAMPING * self.effect.square().sum(-1).amax(0)
        divisor = gradient.square().sum(-1, keepdim=True) + damping * squared_violation
        step = gradient * squared_violation / divisor.maximum((FLOOR * self.rate) ** 2)
        return torch.clamp(backup - step, low, high)

    def admissible(self, x: Tensor) -> Tensor:
        """x, moved toward the set point until the backup can keep the limits from it."""
        highest_face = (x @ self.faces.T).amax(-1, keepdim=True)
        return x / (highest_face / LEVEL).clamp_min(1)
