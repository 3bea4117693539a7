"""Exploration signals beside the paper's sinusoids."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import as_tensor, positive_or_none
from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.core.exploration import Exploration, Signal


class Chirp(Exploration):
    """A sine whose frequency sweeps from `low` to `high` rad/s in every `period` seconds.

    By default it sweeps from 0.02 / window to 1.25 / window over 100 windows. Each input and plant
    starts at its own point of the sweep.

    Args:
        amplitude: One number, or (m,). None is chosen for the plant.
        low: The first frequency, in rad/s.
        high: The last.
        period: Seconds for one sweep.
        stop: The time at which it ends, in seconds.

    Examples:
        >>> signal = sirl.Chirp(low=0.1, high=20, period=10)
    """

    def __init__(
        self,
        *,
        amplitude: Any = None,
        low: float | None = None,
        high: float | None = None,
        period: float | None = None,
        stop: float | None = None,
    ) -> None:
        super().__init__(amplitude=amplitude, stop=stop)
        self.low, self.high = positive_or_none("low", low), positive_or_none("high", high)
        self.period = positive_or_none("period", period)

    def steps_needed(self, window: float) -> int:
        return math.ceil(3 * max(self.low or 0, self.high or 0) * window)

    def draw(self, plants: int, n_inputs: int, window: float, seed: int) -> Signal:
        low, high = self.low or 0.02 / window, self.high or 1.25 / window
        period = self.period or 100 * window
        lead = period * (1 + uniform(stream(seed, "chirp"), plants, 1)) / 2
        lead = lead + period * torch.arange(n_inputs) / n_inputs

        def signal(starts: Tensor, offsets: Tensor) -> Tensor:
            t = (starts[:, None] + offsets)[..., None, None] + lead
            sweeps, within = torch.floor(t / period), torch.remainder(t, period)
            swept = (sweeps * period + within**2 / period) / 2  # keeps the phase continuous
            return torch.sin(low * t + (high - low) * swept)

        return signal


class RandomSteps(Exploration):
    """Values uniform on [-amplitude, amplitude], each held for `hold` seconds, or one window.

    Args:
        amplitude: One number, or (m,). None is chosen for the plant.
        hold: In seconds.
        stop: The time at which it ends, in seconds.

    Examples:
        >>> signal = sirl.RandomSteps(amplitude=0.5, hold=0.1)
    """

    def __init__(
        self, *, amplitude: Any = None, hold: float | None = None, stop: float | None = None
    ) -> None:
        super().__init__(amplitude=amplitude, stop=stop)
        self.hold = positive_or_none("hold", hold)

    def steps_needed(self, window: float) -> int:
        windows = (self.hold or window) / window
        # Across a switch the integrals are of second order only, and want short steps.
        return (
            1
            if abs(windows - round(windows)) < 1e-9 * windows
            else min(max(32, math.ceil(1 / windows)), 128)
        )

    def offsets(self, stages: Tensor) -> Tensor:
        """A switch inside a step would spoil the integrals, so it moves to the nearer end."""
        return ((stages[:, :1] + stages[:, -1:]) / 2).expand_as(stages)

    def draw(self, plants: int, n_inputs: int, window: float, seed: int) -> Signal:
        hold, block = self.hold or window, max(1, 256 // plants)

        def signal(starts: Tensor, offsets: Tensor) -> Tensor:
            index = torch.floor((starts[:, None] + offsets) / hold).long()
            # Each block of values has its own stream, so any time can be read in any order.
            blocks, position = torch.unique(index // block, return_inverse=True)
            values = [
                uniform(stream(seed, f"steps/{number}"), block, plants, n_inputs)
                for number in blocks.tolist()
            ]
            return torch.stack(values)[position, index % block]

        return signal


class CallableExploration(Exploration):
    """Any function from a time to m numbers; faster if it also maps times (T,) to (T, m).

    Args:
        function: Of the time in seconds.
        amplitude: A factor: one number, or (m,).
        stop: The time at which it ends, in seconds.

    Examples:
        >>> signal = sirl.CallableExploration(lambda t: torch.sin(3 * t), amplitude=0.5)
    """

    def __init__(
        self, function: Callable[[Tensor], Any], *, amplitude: Any = 1.0, stop: float | None = None
    ) -> None:
        super().__init__(amplitude=amplitude, stop=stop)
        self.function = function

    def draw(self, plants: int, n_inputs: int, window: float, seed: int) -> Signal:
        trial = window * torch.arange(n_inputs + 2, dtype=torch.float64)
        shapes = [(len(trial), n_inputs)] + [(len(trial),)] * (n_inputs == 1)
        try:
            vectorised = tuple(self.function(trial).shape) in shapes
        except Exception:  # it takes one time only; a real fault shows again below
            vectorised = False

        def signal(starts: Tensor, offsets: Tensor) -> Tensor:
            times = (starts[:, None] + offsets).flatten()
            if vectorised:
                values = as_tensor("exploration", self.function(times))
            else:
                values = torch.stack([as_tensor("exploration", self.function(t)) for t in times])
            if values.numel() != len(times) * n_inputs:
                raise InputError("exploration", f"must give {n_inputs} numbers for each time")
            return values.reshape(len(starts), len(offsets), 1, -1).expand(-1, -1, plants, -1)

        return signal


def as_exploration(value: Any, default: Exploration) -> Exploration:
    if value is None or isinstance(value, Exploration):
        return value or default
    if not callable(value):
        raise InputError("exploration", f"got {value!r}; give an Exploration or a function of time")
    return CallableExploration(value)
