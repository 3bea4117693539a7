"""Logs as windows: where they break, how noisy they are, and which instruments they offer."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.algebra import least_squares, rms, tiny
from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import stream
from sirl_torch.core.bases import Basis, Polynomial
from sirl_torch.core.windows import Windows
from sirl_torch.nn.bases import small_polynomial
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.source import Source
from sirl_torch.sources.trajectories import Trajectories
from sirl_torch.sources.windows import cut, window_starts

NOISY = 1e-4  # of the states: from here on, noise biases least squares
_STRETCHES = 40  # into which a log is divided, for the bootstrap and for holding out
_MARGIN = 50  # rows at rest that are kept on each side of a motion
_MOST_NUMBERS = 25_000_000  # in one sample of windows, which bounds the memory of a fit
_LENGTHS = (2, 4, 8, 16, 32, 64, 128, 256)


class Sample(NamedTuple):
    """Windows of a log, with what the estimators need to know of each."""

    windows: Windows
    earlier: Tensor  # (N, n): the state one sample before, whose noise the window does not share
    stretch: Tensor  # (N,): the part of the log, for the bootstrap and for holding out

    @property
    def length(self) -> int:
        """The steps in each window."""
        return self.windows.states.shape[1] // 2

    def select(self, index: Tensor | slice) -> "Sample":
        return Sample(self.windows.select(index), self.earlier[index], self.stretch[index])

    def thinned(self, most: int) -> "Sample":
        return self.select(slice(None, None, math.ceil(self.windows.size / most)))

    def spread_out(self, most: int) -> "Sample":
        """At most `most` windows, favouring those with few neighbours: the data's outskirts."""
        if self.windows.size <= most:
            return self
        x = self.earlier / rms(self.earlier, 0).clamp_min(tiny(self.earlier))
        room = torch.cdist(x, x[:: 1 + len(x) // 500]).topk(4, largest=False).values[:, -1]
        chance = (room.square() + tiny(x)).cpu()
        return self.select(torch.multinomial(chance, most, generator=stream(0, "windows")))

    def split(self) -> tuple["Sample", "Sample"]:
        """Four fifths to train on, and one fifth held out."""
        held = self.stretch % 5 == 2
        return self.select(~held), self.select(held)

    def instruments(self, critic_basis: Basis, actor_basis: Basis) -> Tensor:
        """Products of the earlier state's features and the window's inputs, (N, q)."""
        inputs = self.windows.inputs[:, 1::2]
        parts = min(3 if inputs.shape[-1] <= 2 else 1, self.length)
        u = torch.cat([part.mean(1) for part in inputs.tensor_split(parts, 1)], -1)
        mixed = (actor_basis(self.earlier).unsqueeze(-1) * u.unsqueeze(-2)).flatten(-2)
        squares = Polynomial(u.shape[-1], 2, min_degree=2).to(u.device)(u)
        columns = torch.cat([critic_basis(self.earlier), mixed, squares], -1)
        return columns * self.windows.difference[:, :1].abs()  # each window's own weight


class Log(Source):
    """Sampled trajectories in deviations from the set point."""

    def __init__(self, task: ProblemTask, data: Trajectories) -> None:
        if not len(data.steps()):
            raise InputError("data", "has no episode with two samples; check the episode labels")
        super().__init__()
        data = copy.copy(data)
        data.first, notes = find_breaks(data)
        self.keep(data)
        self.notes += notes
        if (moving := _moving_rows(data)) is not None:
            self.data = data = data.select(moving)
            self.notes.append(f"The log is mostly at rest; {len(data):,} rows that move were used.")
        self.task, self.first = task, data.first
        self.step = float(data.steps().median())
        low, high = data.states.aminmax(dim=0)
        if ((low > 0) | (high < 0)).any():
            self.notes.append("The log never reaches the set point; check problem.set_point.")
        self.noise = self._noise()

    def steps_in(self, window: float | None) -> int | None:
        return None if window is None else max(1, round(window / self.step))

    def lengths(self, needed: int) -> list[int]:
        """The window lengths, in steps, that leave `needed` windows and use most of the log."""
        begins = self.first.nonzero()[:, 0]
        steps = torch.diff(begins, append=begins.new_tensor([len(self.first)])) - 2
        usable = [
            length
            for length in (1, *_LENGTHS)
            if (steps // length).clamp_min(0).sum() >= needed
            and 2 * steps[steps >= length].sum() >= steps.clamp_min(0).sum()
        ]
        if not usable:
            raise InputError(
                "data",
                f"too few rows: {len(self.data)} rows in {len(begins)} unbroken stretches give "
                f"fewer than the {needed} windows that these networks need; record more",
            )
        return usable[1:] or usable

    def length_for_noise(self, needed: int) -> int:
        """A length at which the motion in a window stands well above the noise."""
        x = self.data.states / self._size()
        for length in self.lengths(needed):
            starts = _thinned(window_starts(self.first, length, length))
            if rms(x[starts + length] - x[starts]) > 5 * self.noise**0.5:
                break
        return length

    def sample(self, length: int, *, most: int, rows: int | None = None) -> Sample:
        """At most `most` overlapping, tapered windows, from about `rows` rows across the log."""
        total = len(self.data)
        stride = max(1, length // 6, min(length // 2, total // 20_000))
        # Each window keeps one sample before it, for the instruments.
        starts = window_starts(self.first, length + 1, stride) + 1
        if rows is not None and rows < total:
            starts = starts[starts * _STRETCHES % total < rows]
        if len(starts) < 5:
            raise InputError("window", "is longer than the log's unbroken stretches; shorten it")
        width = (2 * length + 1) * (self.task.n_states + self.task.n_inputs + 2)
        starts = starts[:: math.ceil(len(starts) / min(most, max(5, _MOST_NUMBERS // width)))]
        windows = cut(self.data, starts, length, taper=True)
        # Noise in the residual grows with the state; the weight evens it out.
        radius = windows.mean((windows.states / self._size()).square()).mean(-1)
        weights = (radius + 0.2 * radius.median() + tiny(radius)).rsqrt()
        windows = windows.weighted(weights / windows.quadrature.sum(-1))
        stretches = min(_STRETCHES, max(5, total // (4 * length)))
        stretch = torch.arange(len(starts), device=starts.device) * stretches // len(starts)
        return Sample(windows, self.data.states[starts - 1], stretch)

    def _size(self) -> Tensor:
        return rms(self.data.states, 0).clamp_min(tiny(self.data.states))

    def _noise(self) -> float:
        """Measurement noise relative to the states' size.

        White noise makes successive one-step prediction errors anticorrelated, by exactly its
        variance. Motion that the predictor misses makes them correlated.
        """
        data, x = self.data, self.data.states / self._size()
        starts = window_starts(self.first, 2, 1)
        starts = starts[:: 1 + len(starts) // 20_000]
        basis = small_polynomial(x.shape[1], min(40, len(starts) // 20)).to(x.device)
        rows = torch.cat([starts, starts + 1])
        u = (data.inputs[rows] + data.inputs_before[rows + 1]) / 2
        features = basis(x[rows])
        design = torch.cat([features, u, (x[rows, :, None] * u[:, None]).flatten(1)], -1)
        design = design * (data.times[rows + 1] - data.times[rows]).to(x)[:, None]
        if len(rows) <= 2 * design.shape[1]:
            return 0.0
        change = x[rows + 1] - x[rows]
        one, other = (change - design @ least_squares(design, change)).chunk(2)
        return float((-one * other).mean(0).clamp_min(0).max().sqrt())


def find_breaks(data: Trajectories) -> tuple[Tensor, list[str]]:
    """The rows that no window may cross into: restarts, gaps in time and jumps in the state."""
    inside, steps = ~data.first[1:], data.times.diff()
    usual, long = torch.quantile(_thinned(steps[inside]), steps.new_tensor([0.5, 0.75]))
    regular = ((steps[inside] / usual - 1).abs() < 0.25).double().mean() > 0.85
    gaps = inside & (steps > (1.6 * usual if regular else 4 * long))

    # An unlabelled restart is one step that dwarfs both its neighbours and the log as a whole.
    moves = data.states.diff(dim=0).abs()
    typical = torch.quantile(_thinned(moves[inside]), 0.9, dim=0).clamp_min(tiny(moves))
    sizes = (moves / typical).amax(-1) / (steps / usual).clamp_min(1).to(moves) * inside
    beside = torch.maximum(sizes.roll(1), sizes.roll(-1))
    jumps = inside & ~gaps & (sizes > 5) & (sizes > 4 * beside)

    notes = [
        f"The log has {int(found.sum())} {what}; no window crosses them."
        for found, what in ((gaps, "gaps in time"), (jumps, "jumps in the state"))
        if found.any()
    ]
    return torch.cat([data.first[:1], ~inside | gaps | jumps]), notes


def _moving_rows(data: Trajectories) -> Tensor | None:
    """The rows around any motion, if most of the log is noise about one state of rest."""
    signals = torch.cat([data.states, data.inputs], -1)
    distance = (signals - _thinned(signals).median(0).values).abs()
    # Half of white noise lies within 0.67 deviations, and next to none beyond six.
    floor = 9 * _thinned(distance).median(0).values
    moving = (distance > floor.maximum(1e-6 * distance.amax(0))).any(-1)
    noise = _thinned(signals.diff(dim=0).abs()).median(0).values
    if (floor > 20 * noise + 1e-6 * distance.amax(0)).any() or not moving.any():
        return None
    near = torch.nn.functional.max_pool1d(moving[None].float(), 2 * _MARGIN + 1, 1, _MARGIN)[0] > 0
    return near.nonzero()[:, 0] if 4 * near.sum() < len(near) else None


def _thinned(values: Tensor) -> Tensor:
    return values[:: 1 + len(values) // 200_000]
