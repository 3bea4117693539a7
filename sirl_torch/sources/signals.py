"""Exploration signals beside the paper's sinusoids: a chirp, random steps, and any function.

Each one's `draw` gives a `Signal`, which maps the starts of K windows and J offsets into a window
to the values e, (K, J, plants, m).
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import as_tensor, positive_or_none
from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.core.exploration import Exploration, Signal

# The solver takes this many steps in each radian of a chirp's highest frequency.
_STEPS_PER_RADIAN = 3
# Integrals across a switch of the input are only of second order. So a window in which the input
# switches gets a step for each hold, but no fewer and no more steps than these.
_FEWEST_STEPS_WITH_SWITCH = 32
_MOST_STEPS_WITH_SWITCH = 128
# Random steps are drawn in blocks of about this many values for each input.
_VALUES_PER_BLOCK = 256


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
        self.low = positive_or_none("low", low)
        self.high = positive_or_none("high", high)
        self.period = positive_or_none("period", period)

    def steps_needed(self, window: float) -> int:
        highest_frequency = max(self.low or 0, self.high or 0)
        return math.ceil(_STEPS_PER_RADIAN * highest_frequency * window)

    def draw(self, plants: int, n_inputs: int, window: float, seed: int) -> Signal:
        low = self.low or 0.02 / window
        high = self.high or 1.25 / window
        period = self.period or 100 * window
        # Each plant starts at a random time of the sweep, and its inputs are spread evenly over it.
        plant_leads = period * (1 + uniform(stream(seed, "chirp"), plants, 1)) / 2
        input_leads = period * torch.arange(n_inputs) / n_inputs
        leads = plant_leads + input_leads

        def signal(starts: Tensor, offsets: Tensor) -> Tensor:
            t = (starts[:, None] + offsets)[..., None, None] + leads
            # The frequency is low + (high - low) ramp(t), with a ramp from 0 to 1 in each period.
            # The phase is its integral, and so stays continuous from one sweep to the next.
            whole_sweeps = torch.floor(t / period)
            time_in_sweep = torch.remainder(t, period)
            ramp_integral = (whole_sweeps * period + time_in_sweep**2 / period) / 2
            return torch.sin(low * t + (high - low) * ramp_integral)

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
        hold_in_windows = (self.hold or window) / window
        remainder = abs(hold_in_windows - round(hold_in_windows))
        switches_between_windows = remainder < 1e-9 * hold_in_windows
        if switches_between_windows:
            return 1
        holds_per_window = math.ceil(1 / hold_in_windows)
        return min(max(_FEWEST_STEPS_WITH_SWITCH, holds_per_window), _MOST_STEPS_WITH_SWITCH)

    def offsets(self, stages: Tensor) -> Tensor:
        """The middle of each of the solver's steps, for all of its stages.

        A switch inside a step would spoil the integrals. This moves it to the step's nearer end.
        """
        middles = (stages[:, :1] + stages[:, -1:]) / 2
        return middles.expand_as(stages)

    def draw(self, plants: int, n_inputs: int, window: float, seed: int) -> Signal:
        hold = self.hold or window
        holds_per_block = max(1, _VALUES_PER_BLOCK // plants)

        def draw_block(number: int) -> Tensor:
            # Each block has a separate random stream, so that times can be read in any order.
            return uniform(stream(seed, f"steps/{number}"), holds_per_block, plants, n_inputs)

        def signal(starts: Tensor, offsets: Tensor) -> Tensor:
            times = starts[:, None] + offsets
            hold_numbers = torch.floor(times / hold).long()
            block_numbers, which_block = torch.unique(
                hold_numbers // holds_per_block, return_inverse=True
            )
            blocks = torch.stack([draw_block(number) for number in block_numbers.tolist()])
            return blocks[which_block, hold_numbers % holds_per_block]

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
        vectorised = self._is_vectorised(n_inputs, window)

        def signal(starts: Tensor, offsets: Tensor) -> Tensor:
            times = (starts[:, None] + offsets).flatten()
            if vectorised:
                values = as_tensor("exploration", self.function(times))
            else:
                values = torch.stack([as_tensor("exploration", self.function(t)) for t in times])
            if values.numel() != len(times) * n_inputs:
                raise InputError("exploration", f"must give {n_inputs} numbers for each time")
            for_one_plant = values.reshape(len(starts), len(offsets), 1, -1)
            return for_one_plant.expand(-1, -1, plants, -1)

        return signal

    def _is_vectorised(self, n_inputs: int, window: float) -> bool:
        """Whether the function maps times (T,) to (T, m), or to (T,) for a single input."""
        # With more times than inputs, neither axis of the result can be taken for the other.
        n_times = n_inputs + 2
        times = window * torch.arange(n_times, dtype=torch.float64)
        try:
            shape = tuple(self.function(times).shape)
        except Exception:
            # The function takes one time only. A real fault shows again when it is called so.
            return False
        if shape == (n_times,):
            return n_inputs == 1
        return shape == (n_times, n_inputs)


def as_exploration(
    value: Exploration | Callable[[Tensor], Any] | None, default: Exploration
) -> Exploration:
    """The user's `exploration` argument as an `Exploration`, or `default` if there is none."""
    if value is None:
        return default
    if isinstance(value, Exploration):
        return value
    if not callable(value):
        raise InputError("exploration", f"got {value!r}; give an Exploration or a function of time")
    return CallableExploration(value)
