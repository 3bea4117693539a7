"""The safety filter: it lets an input through as far as a backup controller could still cope."""

import torch
from torch import Tensor, nn

LEVEL = 0.98  # of each limit: where the filter holds the state
_DAMPING = 0.01  # of the largest effect of an input on a face
FLOOR = 1e-9  # keeps the share defined where nothing is allowed and nothing is asked


class SafetyFilter(nn.Module):
    """A control barrier function on a linear model, in deviations from set point and trim.

    The state is admissible where every entry of `faces` x is below LEVEL.

    Each entry moves at `drift` x + `effect` u, and may close its distance at no more than `rate`.
    An input that asks for more is drawn toward the backup's, -`gain` x within `limits`.
    """

    faces: Tensor  # (F, n)
    drift: Tensor  # (F, n)
    effect: Tensor  # (F, m)
    gain: Tensor  # (m, n)
    limits: Tensor  # (m, 2)
    rate: Tensor

    def __init__(self, **parts: Tensor) -> None:
        super().__init__()
        for name in ("faces", "drift", "effect", "gain", "limits", "rate"):
            self.register_buffer(name, parts[name].contiguous())

    @property
    def damping(self) -> Tensor:
        """It bounds the correction for a face that the input hardly moves."""
        return _DAMPING * self.effect.square().sum(-1).amax(0)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        if u.shape[-1] > (m := len(self.gain)):  # disturbances are not ours to filter
            return torch.cat([self(x, u[..., :m]), u[..., m:]], -1)
        low, high, floor = self.limits[:, 0], self.limits[:, 1], FLOOR * self.rate
        allowed = self.rate * (LEVEL - x @ self.faces.T) - x @ self.drift.T
        backup = torch.clamp(-x @ self.gain.T, low, high)
        # Where the model was wrong, even the backup asks too much; one Polyak step corrects it.
        excess = torch.relu(backup @ self.effect.T - allowed)
        slope, size = excess @ self.effect, excess.square().sum(-1, keepdim=True)
        reach = slope.square().sum(-1, keepdim=True) + self.damping * size
        backup = torch.clamp(backup - slope * size / reach.maximum(floor**2), low, high)
        room = (allowed - backup @ self.effect.T).maximum(floor)
        share = (room / room.maximum((u - backup) @ self.effect.T)).amin(-1, keepdim=True)
        return u + (share - 1) * (u - backup)

    def admissible(self, x: Tensor) -> Tensor:
        """x, moved toward the set point until the backup can keep the limits from it."""
        return x / ((x @ self.faces.T).amax(-1, keepdim=True) / LEVEL).clamp_min(1)
