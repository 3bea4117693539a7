"""Exploration: the signal e(t) that is added to the policy."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from sirl_torch._base.checks import (
    affordable,
    as_tensor,
    count,
    flag,
    positive,
    positive_or_none,
    vector,
)
from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import stream, uniform

# Maps K window starts and J offsets into a window to e, (K, J, plants, m). Times are float64.
Signal = Callable[[Tensor, Tensor], Tensor]


class Exploration:
    """A signal times `amplitude` (one number, or one for each input), until the time `stop`.

    With `amplitude=None` the size is chosen for the plant. Subclasses write `draw`.

    Args:
        amplitude: One number, or (m,). None is chosen for the plant.
        stop: The time at which it ends, in seconds.

    Examples:
        >>> class Constant(sirl.Exploration):
        ...     def draw(self, plants, n_inputs, window, seed):
        ...         return lambda starts, offsets: torch.ones(len(starts), len(offsets), plants, 1)
    """

    def __init__(self, *, amplitude: Any = None, stop: float | None = None) -> None:
        self.amplitude = None if amplitude is None else as_tensor("amplitude", amplitude)
        self.stop = None if stop is None else positive("stop", stop, or_zero=True)
        if self.amplitude is not None and bool((self.amplitude < 0).any()):
            raise InputError("amplitude", f"got {amplitude}; give zero or a positive number")

    def draw(self, plants: int, n_inputs: int, window: float, seed: int) -> Signal:
        """One realisation at amplitude 1, independent for each plant and input."""
        raise NotImplementedError

    @property
    def unit_size(self) -> float:
        """The root mean square at amplitude 1, relative to that of uniform noise on [-1, 1]."""
        return 1.0

    @property
    def frequency_count(self) -> float:
        return math.inf

    def steps_needed(self, window: float) -> int:
        """The solver's steps in a window that resolve the signal."""
        return 1

    def offsets(self, stages: Tensor) -> Tensor:
        """Where to read the signal, for the times (steps, stages + 1) of a window."""
        return stages

    def with_amplitude(self, amplitude: Any) -> Self:
        other = copy.copy(self)
        Exploration.__init__(other, amplitude=amplitude, stop=self.stop)
        return other

    def signal(self, plants: int, automatic: Tensor, window: float, seed: int) -> Signal:
        """The realisation to apply. `automatic`, (m,), is the size that suits the plant."""
        amplitude = automatic / self.unit_size
        if self.amplitude is not None:
            amplitude = vector("exploration.amplitude", self.amplitude, len(automatic))
        unit = self.draw(plants, len(automatic), window, seed)

        def scaled(starts: Tensor, offsets: Tensor) -> Tensor:
            values = unit(starts, offsets).to(automatic) * amplitude.to(automatic)
            if self.stop is None or float(starts[-1] + offsets.max()) < self.stop:
                return values
            return values * (starts[:, None] + offsets < self.stop).to(values)[..., None, None]

        return scaled


class Sinusoids(Exploration):
    """e = amplitude * sum of `count` sin(w t), w uniform on [-max_frequency, max_frequency] rad/s.

    The draw is `stratified`: |w| falls once into each of `count` equal bands. Independent draws
    often leave out the slowest band, and then slow states are hardly excited.
    `max_frequency=None` stands for 1.25 / window, the paper's ratio. Explicit `frequencies`,
    (count,) or (m, count), replace the random ones. Parallel plants get random phases.

    Args:
        amplitude: Of each sine: one number, or (m,). None is chosen for the plant.
        count: Sines for each input.
        max_frequency: In rad/s.
        stratified: Whether each band gets one.
        frequencies: In rad/s.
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
        self.frequencies = None if frequencies is None else as_tensor("frequencies", frequencies)
        self.count = _terms(count if self.frequencies is None else self.frequencies.shape[-1])
        self.stratified = flag("stratified", stratified)
        self.max_frequency = positive_or_none("max_frequency", max_frequency)

    @property
    def unit_size(self) -> float:
        return math.sqrt(1.5 * self.count)

    @property
    def frequency_count(self) -> float:
        return self.count

    def steps_needed(self, window: float) -> int:
        given = (
            self.max_frequency
            if self.frequencies is None
            else self.frequencies.detach().abs().max()
        )
        return math.ceil(3 * float(given or 0) * window)

    def draw(self, plants: int, n_inputs: int, window: float, seed: int) -> Signal:
        generator, shape = stream(seed, "sinusoids"), (plants, n_inputs, self.count)
        affordable("exploration.count", 100 * math.prod(shape), "use fewer sinusoids or plants")
        drawn = uniform(generator, *shape)
        if self.stratified:
            drawn = (drawn + drawn.sign() * torch.arange(self.count)) / self.count
        drawn = drawn * (self.max_frequency or 1.25 / window)
        phases = math.pi * uniform(generator, *shape)[..., None, :] * (plants > 1)
        if self.frequencies is not None and self.frequencies.shape[:-1] not in ((), (n_inputs,)):
            raise InputError("exploration.frequencies", f"give one list, or {n_inputs} lists")

        def signal(starts: Tensor, offsets: Tensor) -> Tensor:
            w = drawn if self.frequencies is None else self.frequencies.cpu().double().expand(shape)
            # sin(a + b) expanded: K + J sines for each frequency instead of K J.
            a, b = starts[:, None] * w[..., None, :] + phases, w[..., None] * offsets
            a = a - math.tau * (a.detach() / math.tau).round()  # sines of large angles are slow
            return (a.sin() @ b.cos() + a.cos() @ b.sin()).permute(2, 3, 0, 1)

        return signal


def _terms(value: int) -> int:
    return count("count", value, most=100_000)
