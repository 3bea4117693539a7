"""Exploration: the signal e(t) that equation (17) adds to the policy, to excite the plant."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from sirl_torch._base import checks
from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import stream, uniform

# A signal gives e at the times starts[k] + offsets[j], as (starts, offsets, plants, m). The starts
# are those of windows, so that a run can tabulate many windows in one call. Times are float64.
Signal = Callable[[Tensor, Tensor], Tensor]

# In the paper's Case 1 the highest frequency, 50 rad/s, times the window, 0.025 s, is this.
FREQUENCY_TIMES_WINDOW = 1.25
# The solver takes this many steps for each radian of the fastest sine.
STEPS_FOR_A_RADIAN = 3
_MOST_SINUSOIDS = 100_000


class Exploration:
    """A signal times `amplitude`, until the time `stop`. Subclasses write `draw`.

    Args:
        amplitude: One number, or (m,). None is chosen for the plant.
        stop: The time at which it ends, in seconds.

    Examples:
        >>> class Constant(sirl.Exploration):
        ...     def draw(self, plants, n_inputs, window, seed):
        ...         return lambda starts, offsets: torch.ones(len(starts), len(offsets), plants, 1)
    """

    def __init__(self, *, amplitude: Any = None, stop: float | None = None) -> None:
        self.amplitude = None if amplitude is None else checks.as_tensor("amplitude", amplitude)
        self.stop = None if stop is None else checks.positive("stop", stop, or_zero=True)
        if self.amplitude is not None and bool((self.amplitude < 0).any()):
            raise InputError("amplitude", f"got {amplitude}; give zero or a positive number")

    def draw(self, plants: int, n_inputs: int, window: float, seed: int) -> Signal:
        """One realisation at amplitude 1, independent for each of several plants and each input."""
        raise NotImplementedError

    def signal(self, plants: int, automatic: Tensor, window: float, seed: int) -> Signal:
        """The realisation to apply: `draw`, with the amplitude and the stop.

        `automatic`, (m,), is a size of input that suits the plant. It serves where no amplitude was
        given, and it sets the signal's dtype and device.
        """
        n_inputs = len(automatic)
        if self.amplitude is None:
            amplitude = automatic / self.unit_size
        else:
            amplitude = checks.vector("exploration.amplitude", self.amplitude, n_inputs)
        unit_signal = self.draw(plants, n_inputs, window, seed)

        def scaled_signal(starts: Tensor, offsets: Tensor) -> Tensor:
            e = unit_signal(starts, offsets).to(automatic) * amplitude.to(automatic)
            if self.stop is None or float(starts[-1].detach() + offsets.max()) < self.stop:
                return e
            is_on = starts[:, None] + offsets < self.stop
            return e * is_on.to(e)[..., None, None]

        return scaled_signal

    def with_amplitude(self, amplitude: Any) -> Self:
        """A copy with another amplitude."""
        other = copy.copy(self)
        Exploration.__init__(other, amplitude=amplitude, stop=self.stop)
        return other

    @property
    def unit_size(self) -> float:
        """The root mean square at amplitude 1, relative to that of uniform noise on [-1, 1]."""
        return 1.0

    @property
    def frequency_count(self) -> float:
        """How many frequencies the signal holds. Persistent excitation (33) needs enough."""
        return math.inf

    def steps_needed(self, window: float) -> int:
        """The fewest steps of the solver in a window that the signal asks for."""
        return 1

    def offsets(self, stages: Tensor) -> Tensor:
        """The times in a window at which to read the signal.

        `stages` are the times of the solver's Runge-Kutta stages. They and the result have a row
        for each step. A signal that jumps can so keep its jumps out of the steps.
        """
        return stages


class Sinusoids(Exploration):
    """The paper's exploration: e = amplitude * the sum of `count` sines sin(w t).

    Each w is uniform on [-max_frequency, max_frequency]. Independent draws often leave out the
    slowest band, and then slow states are hardly excited. So by default the draw is `stratified`:
    |w| falls once into each of `count` equal bands. Parallel plants get random phases.

    Args:
        amplitude: Of each sine: one number, or (m,). None is chosen for the plant.
        count: Sines for each input.
        max_frequency: In rad/s. None stands for 1.25 / window, the paper's ratio.
        stratified: Whether each band gets one.
        frequencies: (count,) or (m, count), in rad/s, in place of the random ones.
        stop: The time at which it ends, in seconds.

    Examples:
        >>> signal = sirl.Sinusoids(amplitude=1, max_frequency=50, stop=90)
    """

    def __init__(
        self,
        *,
        amplitude: Any = None,
        count: int = 100,
        max_frequency: float | None = None,
        stratified: bool = True,
        frequencies: Any = None,
        stop: float | None = None,
    ) -> None:
        super().__init__(amplitude=amplitude, stop=stop)
        self.frequencies = None
        if frequencies is not None:
            self.frequencies = checks.as_tensor("frequencies", frequencies)
            if self.frequencies.ndim == 0:
                raise InputError("frequencies", f"got {frequencies!r}; give a list, such as [3.0]")
            count = self.frequencies.shape[-1]
        self.count = checks.count("count", count, most=_MOST_SINUSOIDS)
        self.stratified = checks.flag("stratified", stratified)
        self.max_frequency = checks.positive_or_none("max_frequency", max_frequency)

    def draw(self, plants: int, n_inputs: int, window: float, seed: int) -> Signal:
        shape = (plants, n_inputs, self.count)
        # The signal is tabulated for about a hundred times at once.
        checks.check_array_size(
            "exploration.count", 100 * math.prod(shape), "use fewer sinusoids or plants"
        )
        if self.frequencies is not None and self.frequencies.shape[:-1] not in ((), (n_inputs,)):
            raise InputError("exploration.frequencies", f"give one list, or {n_inputs} lists")

        generator = stream(seed, "sinusoids")
        drawn = uniform(generator, *shape)
        if self.stratified:
            drawn = (drawn + drawn.sign() * torch.arange(self.count)) / self.count
        drawn = drawn * (self.max_frequency or FREQUENCY_TIMES_WINDOW / window)
        phases = math.pi * uniform(generator, *shape)[..., None, :]
        if plants == 1:
            phases = torch.zeros_like(phases)

        def signal(starts: Tensor, offsets: Tensor) -> Tensor:
            w = drawn if self.frequencies is None else self.frequencies.cpu().double().expand(shape)
            at_starts = starts[:, None] * w[..., None, :] + phases
            in_window = w[..., None] * offsets
            # Sines of large angles are slow to compute, so whole turns are taken out.
            at_starts = at_starts - math.tau * (at_starts.detach() / math.tau).round()
            # The identity for sin(a + b) needs a sine for each start and each offset, and not one
            # for each pair. The matrix products also sum over the frequencies.
            e = at_starts.sin() @ in_window.cos() + at_starts.cos() @ in_window.sin()
            return e.permute(2, 3, 0, 1)

        return signal

    @property
    def unit_size(self) -> float:
        # Each sine has a mean square of 1/2, and uniform noise one of 1/3.
        return math.sqrt(1.5 * self.count)

    @property
    def frequency_count(self) -> float:
        return self.count

    def steps_needed(self, window: float) -> int:
        """The steps that resolve the highest frequency that was given, or 0 if none was.

        The default frequencies scale with the window, so they always need 4 steps. They ask for
        none, since `learn`, `fit` and `collect` take at least that many by default.
        """
        highest = self.max_frequency or 0.0
        if self.frequencies is not None:
            highest = float(self.frequencies.detach().abs().max())
        return math.ceil(STEPS_FOR_A_RADIAN * highest * window)


def as_function_of_time(signal: Signal) -> Callable[[Tensor], Tensor]:
    """The signal of one plant as a map from a time, a 0-d tensor, to e, (m,)."""
    no_offset = torch.zeros(1, dtype=torch.float64)

    def at(t: Tensor) -> Tensor:
        start = t.cpu().double().reshape(1)
        return signal(start, no_offset)[0, 0, 0]

    return at


class Realisation:
    """An exploration for one plant as a function of time, which can be pickled and copied.

    The arguments are those of `Exploration.signal`. A copy draws the same signal from them again.
    """

    def __init__(
        self, exploration: Exploration, automatic: Tensor, window: float, seed: int
    ) -> None:
        self._arguments = (copy.copy(exploration), automatic, window, seed)
        self._function = as_function_of_time(exploration.signal(1, automatic, window, seed))

    def __call__(self, t: Tensor) -> Tensor:
        return self._function(t)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), self._arguments
