"""Measured steps as equations for an ODE, by Hermite-Simpson collocation.

Sensor noise enters two successive steps with opposite signs. Summing the equations with a fading
factor undoes that, as the predictor of an ARMAX model does. It also keeps the fit unbiased where
feedback passed the noise on to the input.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.algebra import rms, tiny
from sirl_torch.core.region import wrapped
from sirl_torch.sources.trajectories import Trajectories

Field = Callable[[Tensor, Tensor], Tensor]
_FADINGS = 0.0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95  # from no sensor noise to nothing else
_OUTLIER = 3.0  # standard deviations; a step that meets a stop counts as if it missed by no more
_ON_STOP = 1e-6  # of a state's range: the rounding of readings in single precision
_BLOCK = 50  # steps that stay together when data are thinned or held out


class Steps(NamedTuple):
    """Angles are continued from `before` to `after`. `first` marks a step that follows no other."""

    before: Tensor
    after: Tensor
    inputs: Tensor
    seconds: Tensor  # (N, 1)
    first: Tensor
    weights: Tensor  # (N, 1): how much each one counts

    @classmethod
    def of(cls, data: Trajectories, angles: tuple[int, ...]) -> "Steps":
        x, seconds = data.states, data.times.diff().to(data.states)[:, None]
        u = (data.inputs[:-1] + data.inputs_before[1:]) / 2
        steps = cls(
            x[:-1],
            x[:-1] + wrapped(x.diff(dim=0), angles),
            u,
            seconds,
            data.first[:-1],
            torch.ones_like(seconds),
        )
        return steps.select(~data.first[1:])

    @property
    def size(self) -> int:
        return len(self.before)

    @property
    def rates(self) -> Tensor:
        return (self.after - self.before) / self.seconds

    @property
    def usual_rate(self) -> Tensor:
        return rms(self.weights * self.rates, 0) + tiny(self.before)

    def select(self, kept: Tensor) -> "Steps":
        return Steps(*(p[kept] for p in self._replace(first=self.first | ~kept.roll(1))))

    def fold(self, number: int, folds: int) -> Tensor:
        """Which steps are in one of so many interleaved parts."""
        block = max(1, min(_BLOCK, self.size // (2 * folds)))
        return torch.arange(self.size, device=self.first.device) // block % folds == number

    def thinned(self, most: int) -> "Steps":
        return self.select(self.fold(0, 1 + (self.size - 1) // most))

    def clear_of_stops(self) -> "Steps":
        """Without those that end on a state's extreme, as at an end stop or a sensor's limit.

        No smooth term fits a stop, and those that try are wild between the data.
        """
        low, high = self.after.aminmax(dim=0)
        on = (self.after - low).minimum(high - self.after) <= _ON_STOP * (high - low)
        # One step alone is merely the furthest, and a state that mostly rests there has no stop.
        counts = on.sum(0)
        return self.select(~(on & (counts > 2) & (4 * counts < self.size)).any(-1))

    def middle(self, field: Field | None) -> Tensor:
        """The state half way through each step."""
        middle = (self.before + self.after) / 2
        if field is None:
            return middle
        slopes = field(self.before, self.inputs) - field(self.after, self.inputs)
        return middle + self.seconds / 8 * slopes

    def mean(self, function: Field, middle: Tensor) -> Tensor:
        """Of a function of state and input over each step."""
        ends = function(self.before, self.inputs) + function(self.after, self.inputs)
        return (ends + 4 * function(middle, self.inputs)) / 6

    def misses(self, field: Field) -> Tensor:
        return self.rates - self.mean(field, self.middle(field))

    def summed(self, rows: Tensor, fading: float) -> Tensor:
        """Each row, (N, k), plus `fading` times the sum before it."""
        episode, shift = self.first.cumsum(0), 1
        while fading**shift > 0.01 and shift < len(rows):
            linked = fading**shift * (episode[shift:] == episode[:-shift]).to(rows)[:, None]
            rows, shift = (
                torch.cat([rows[:shift], rows[shift:] + linked * rows[:-shift]]),
                2 * shift,
            )
        return rows


@dataclass(frozen=True)
class Whitening:
    """It makes the errors of one state's equations independent, and of about unit size."""

    steps: Steps
    fading: float
    weights: Tensor  # (N, 1)

    @classmethod
    def of(cls, steps: Steps, misses: Tensor, least: float) -> "Whitening":
        """From the misses, (N,), of a fit so far. No error is taken to be below `least`."""
        sums = {
            fading: steps.summed(steps.weights * misses[:, None], fading) for fading in _FADINGS
        }
        fading = min(sums, key=lambda fading: float(sums[fading].abs().mean()))
        size = rms(sums[fading]) + least + tiny(misses)
        return cls(steps, fading, 1 / size.maximum(sums[fading].abs() / _OUTLIER))

    def __call__(self, rows: Tensor) -> Tensor:
        return self.weights * self.steps.summed(self.steps.weights * rows, self.fading)
