"""Measured steps as equations for an ODE, by Hermite-Simpson collocation.

A step from x0 to x1, in h seconds under the input u, gives one equation for dx/dt = f(x, u):

    (x1 - x0) / h = (f(x0, u) + 4 f(xm, u) + f(x1, u)) / 6
    xm = (x0 + x1) / 2 + h (f(x0, u) - f(x1, u)) / 8

So a model is fitted without integrating it, and without differentiating the data. `Steps` holds
the data and gives the equations' residuals. `Whitening` weights those for least squares.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.algebra import rms, tiny
from sirl_torch.core.region import wrapped
from sirl_torch.sources.trajectories import Trajectories

# A field maps states (N, n) and inputs (N, m) to (N, k). A model gives dx/dt, and has k = n.
Field = Callable[[Tensor, Tensor], Tensor]

# This many successive steps stay together when data are thinned or held out.
_STEPS_PER_BLOCK = 50
# A state is on its extreme within this share of its range, which allows for the rounding of
# readings in single precision.
_ON_EXTREME = 1e-6
# Whitening tries these fading factors. 0 suits data without sensor noise, and the last one suits
# data whose errors are nothing but sensor noise.
_FADING_FACTORS = (0.0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95)
# A fading sum ends where its weights have fallen to this.
_FADED = 0.01
# A residual counts as at most this many standard deviations, so that a step which meets an end
# stop does not decide the fit.
_OUTLIER = 3.0


class Steps(NamedTuple):
    """N measured steps of a plant, each from one sample to the next: the data of a model's fit.

    Row k says that the plant went from `before[k]` to `after[k]` in `seconds[k]`, under
    `inputs[k]`. The rows are in the order of time, and no step crosses a restart. To fit a model
    dx/dt = f(x, u), make the weighted residuals, `weights * residuals(f)`, small.

    Attributes:
        before: (N, n), the state at the start of each step.
        after: (N, n), the state at its end. An angle is continued from `before` and not wrapped,
            so `after - before` is the true motion.
        inputs: (N, m), the mean input over each step.
        seconds: (N, 1), the length of each step. The lengths may differ.
        first: (N,), True where a step does not continue the row above it: at the start of an
            episode, and after steps that were left out.
        weights: (N, 1), the factor on each step's residual in a fit. `of` sets it to 1.

    Examples:
        >>> steps = sirl.Steps.of(sirl.collect(problem, episodes=10), angles=())
        >>> bool(steps.residuals(problem.plant).abs().max() < 1e-6)
        True
    """

    before: Tensor
    after: Tensor
    inputs: Tensor
    seconds: Tensor
    first: Tensor
    weights: Tensor

    @classmethod
    def of(cls, data: Trajectories, angles: tuple[int, ...]) -> "Steps":
        """The steps between successive samples of each episode.

        Args:
            data: The samples. The steps keep their coordinates, dtype and device.
            angles: The indices of the states that are angles, in radians. Each must turn by less
                than half a revolution in a step.
        """
        before = data.states[:-1]
        motion = wrapped(data.states.diff(dim=0), angles)
        seconds = data.times.diff().to(data.states)[:, None]
        steps = cls(
            before=before,
            after=before + motion,
            inputs=(data.inputs[:-1] + data.inputs_before[1:]) / 2,
            seconds=seconds,
            first=data.first[:-1],
            weights=torch.ones_like(seconds),
        )
        within_episode = ~data.first[1:]
        return steps.select(within_episode)

    @property
    def size(self) -> int:
        """N, the number of steps. `len` gives the number of fields, as for any tuple."""
        return len(self.before)

    @property
    def rates(self) -> Tensor:
        """The measured mean of dx/dt over each step, (after - before) / seconds: (N, n)."""
        return (self.after - self.before) / self.seconds

    @property
    def usual_rate(self) -> Tensor:
        """The root mean square of each state's weighted `rates`, (n,).

        It is never zero, so it can serve as the unit of that state's residuals.
        """
        return rms(self.weights * self.rates, 0) + tiny(self.before)

    def residuals(self, field: Field) -> Tensor:
        """A model's residuals, (N, n): the measured `rates` less its mean dx/dt over each step.

        For the true model and exact samples they are of fourth order in the step's length. They
        are differentiable in the model's parameters, and `weights` is not applied to them.

        Args:
            field: The model, from states (N, n) and inputs (N, m) to dx/dt, (N, n).
        """
        return self.rates - self.mean(field, self.midpoints(field))

    def midpoints(self, field: Field | None) -> Tensor:
        """The state half way through each step, (N, n).

        Args:
            field: A model, whose dx/dt at both ends gives a cubic (Hermite) path between them.
                With None the path is a straight line.
        """
        on_line = (self.before + self.after) / 2
        if field is None:
            return on_line
        slope_difference = field(self.before, self.inputs) - field(self.after, self.inputs)
        return on_line + self.seconds / 8 * slope_difference

    def mean(self, function: Field, midpoints: Tensor) -> Tensor:
        """The mean of a function over each step, by Simpson's rule: (N, k).

        For a model that is linear in its weights, the mean of its features is the regressor of
        `rates`.

        Args:
            function: From states (N, n) and inputs (N, m) to (N, k).
            midpoints: (N, n), as `midpoints` gives them.
        """
        at_ends = function(self.before, self.inputs) + function(self.after, self.inputs)
        return (at_ends + 4 * function(midpoints, self.inputs)) / 6

    def double(self) -> "Steps":
        """The same steps in double precision."""
        return Steps(*(part.double() if part.is_floating_point() else part for part in self))

    def select(self, kept: Tensor) -> "Steps":
        """The steps where the mask `kept`, (N,), is True. Those after a gap become `first`."""
        after_gap = ~kept.roll(1)
        marked = self._replace(first=self.first | after_gap)
        return Steps(*(column[kept] for column in marked))

    def fold(self, number: int, folds: int) -> Tensor:
        """The mask, (N,), of one fold for cross-validation. Give it, or its inverse, to `select`.

        Neighbouring steps share noise. So blocks of up to 50 steps are dealt to the folds in turn.

        Args:
            number: Which fold, from 0 to `folds - 1`.
            folds: How many there are.
        """
        # Short data get shorter blocks, so that each fold still has two.
        block_length = max(1, min(_STEPS_PER_BLOCK, self.size // (2 * folds)))
        block = torch.arange(self.size, device=self.first.device) // block_length
        return block % folds == number

    def thinned(self, most: int) -> "Steps":
        """About `most` steps or fewer, in blocks that are spread evenly over the data."""
        folds = 1 + (self.size - 1) // most
        return self.select(self.fold(0, folds))

    def clear_of_stops(self) -> "Steps":
        """The steps that do not end on an end stop, or on the limit of a sensor.

        A stop shows as several steps that end on the same extreme of a state. No smooth model fits
        it, and one that tries is wild between the data.
        """
        lowest, highest = self.after.aminmax(dim=0)
        distance = torch.minimum(self.after - lowest, highest - self.after)
        on_extreme = distance <= _ON_EXTREME * (highest - lowest)
        counts = on_extreme.sum(0)
        # Every state has one lowest and one highest sample, which prove nothing.
        repeated = counts > 2
        # A state that spends a quarter of its time on an extreme merely rests there.
        seldom = 4 * counts < self.size
        on_stop = on_extreme & repeated & seldom
        return self.select(~on_stop.any(-1))


@dataclass(frozen=True)
class Whitening:
    """A filter that makes the errors of one state's equations independent, and of about unit size.

    Sensor noise enters two successive steps with opposite signs. Summing the equations with a
    fading factor undoes that, as the predictor of an ARMAX model does. It also keeps the fit
    unbiased where feedback passed the noise on to the input.

    Attributes:
        steps: The steps whose equations are filtered.
        fading: The factor on the sum so far, from 0 to below 1.
        weights: (N, 1), one over the size of the filtered errors. It is less for an outlier.
    """

    steps: Steps
    fading: float
    weights: Tensor

    @classmethod
    def of(cls, steps: Steps, residuals: Tensor, smallest_error: float) -> "Whitening":
        """The filter that suits one state's residuals, (N,), under the model so far.

        The errors are never taken to be smaller than `smallest_error`.
        """
        weighted = steps.weights * residuals[:, None]
        filtered = {
            fading: _fading_sum(weighted, steps.first, fading) for fading in _FADING_FACTORS
        }
        best_fading = min(filtered, key=lambda fading: float(filtered[fading].abs().mean()))
        errors = filtered[best_fading]
        deviation = rms(errors) + smallest_error + tiny(residuals)
        error_sizes = torch.maximum(deviation, errors.abs() / _OUTLIER)
        return cls(steps, best_fading, weights=1 / error_sizes)

    def __call__(self, rows: Tensor) -> Tensor:
        """The filtered residuals, targets or regressors, (N, k)."""
        weighted = self.steps.weights * rows
        return self.weights * _fading_sum(weighted, self.steps.first, self.fading)


def _fading_sum(rows: Tensor, first: Tensor, fading: float) -> Tensor:
    """s[k] = rows[k] + fading s[k - 1], (N, k), which starts anew at each row that is `first`.

    There is no loop over the rows: each pass doubles how many earlier rows a sum holds.
    """
    episode = first.cumsum(0)
    shift = 1
    while fading**shift > _FADED and shift < len(rows):
        same_episode = episode[shift:] == episode[:-shift]
        factor = fading**shift * same_episode.to(rows)[:, None]
        rows = torch.cat([rows[:shift], rows[shift:] + factor * rows[:-shift]])
        shift *= 2
    return rows
