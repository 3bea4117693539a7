"""A log as a source of windows: where it breaks, how noisy it is, and its instruments.

A log is cut in two ways. A *segment* is a run of rows without a restart, a gap or a jump, and no
window leaves its segment. A *stretch* is one of a few dozen equal parts of the log. Overlapping
windows share their noise, so they are held out and resampled by whole stretches.
"""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from sirl_torch._base.algebra import least_squares, rms, tiny
from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import stream
from sirl_torch.core.bases import Basis, Polynomial
from sirl_torch.core.windows import Windows
from sirl_torch.nn.bases import small_polynomial
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.source import Source
from sirl_torch.sources.trajectories import Trajectories
from sirl_torch.sources.windows import cut_windows, window_starts

# Noise above this share of the states' size biases least squares.
NOISE_THRESHOLD = 1e-4

# A window has one of these lengths, in steps, unless the user gives one.
_WINDOW_LENGTHS = (1, 2, 4, 8, 16, 32, 64, 128, 256)
# A log is divided into at most this many stretches.
_MOST_STRETCHES = 40
# One stretch in this many is held out. A sample needs as many stretches, and as many windows.
_FOLDS = 5
# A sample of windows holds at most this many numbers, which bounds the memory of a fit.
_MOST_NUMBERS = 25_000_000
# Medians and quantiles are taken over at most this many rows.
_MOST_QUANTILE_ROWS = 200_000


class LogWindows(NamedTuple):
    """N windows of a log, with what the estimators need to know of each.

    Attributes:
        windows: As `sampled_windows` makes them: samples and midpoints in turn.
        earlier: (N, n), the state one sample before each window, whose noise the window does not
            share.
        stretch: (N,), the number of the stretch that each window lies in.
    """

    windows: Windows
    earlier: Tensor
    stretch: Tensor

    @property
    def length(self) -> int:
        """The steps in each window."""
        return self.windows.states.shape[1] // 2

    def select(self, index: Tensor | slice) -> "LogWindows":
        """The windows at `index`."""
        return LogWindows(self.windows.select(index), self.earlier[index], self.stretch[index])

    def thinned(self, most: int) -> "LogWindows":
        """At most `most` windows, evenly spaced in time."""
        stride = math.ceil(self.windows.size / most)
        return self.select(slice(None, None, stride))

    def spread_out(self, most: int) -> "LogWindows":
        """At most `most` windows, favouring those with few neighbours: the data's outskirts."""
        if self.windows.size <= most:
            return self
        x = self.earlier / _state_sizes(self.earlier)
        # The distance to the fourth nearest of at most 500 states tells how sparse the data are.
        reference_states = _thinned(x, 500)
        nearest = torch.cdist(x, reference_states).topk(4, largest=False).values
        odds = nearest[:, -1].square() + tiny(x)
        drawn = torch.multinomial(odds.cpu(), most, generator=stream(0, "windows"))
        return self.select(drawn)

    def split(self) -> tuple["LogWindows", "LogWindows"]:
        """Four fifths to train on, and one fifth held out."""
        held_out = self.stretch % _FOLDS == _FOLDS // 2
        return self.select(~held_out), self.select(held_out)

    def instruments(self, critic_basis: Basis, actor_basis: Basis) -> Tensor:
        """Instrumental variables, (N, q), which follow the regressor but not the window's noise.

        With x the earlier state and u the window's mean inputs, they are phi_c(x), the products
        of phi_a(x) with u, and the products of u with itself.
        """
        step_inputs = self.windows.inputs[:, 1::2]
        # Each third of a window gets its mean input, unless that would make too many products.
        n_inputs = step_inputs.shape[-1]
        n_parts = min(3, self.length) if n_inputs <= 2 else 1
        u = torch.cat([part.mean(1) for part in step_inputs.tensor_split(n_parts, 1)], -1)

        actor_terms = (actor_basis(self.earlier).unsqueeze(-1) * u.unsqueeze(-2)).flatten(-2)
        quadratic_basis = Polynomial(u.shape[-1], 2, min_degree=2).to(u.device)
        input_terms = quadratic_basis(u)
        critic_terms = critic_basis(self.earlier)
        window_weights = self.windows.difference[:, :1].abs()
        return torch.cat([critic_terms, actor_terms, input_terms], -1) * window_weights


class Log(Source):
    """Measured trajectories as a source of windows, in deviations from the set point.

    Attributes:
        data: The rows that are used. Each segment is an episode of it.
        first: (N,), whether each row begins a segment.
        step: The usual time between samples, in seconds.
        noise: The standard deviation of the measurement noise over the size of the state, for the
            noisiest state.
    """

    def __init__(self, task: ProblemTask, data: Trajectories) -> None:
        if len(data.steps()) == 0:
            raise InputError("data", "has no episode with two samples; check the episode labels")
        super().__init__()
        data = copy.copy(data)
        data.first, break_notes = find_breaks(data)
        self.keep(data)
        self.notes += break_notes

        moving_rows = _rows_around_motion(data)
        if moving_rows is not None:
            data = data.select(moving_rows)
            self.notes.append(f"The log is mostly at rest; {len(data):,} rows that move were used.")

        lowest, highest = data.states.aminmax(dim=0)
        if ((lowest > 0) | (highest < 0)).any():
            self.notes.append("The log never reaches the set point; check problem.set_point.")

        self.task = task
        self.data = data
        self.first = data.first
        self.step = float(data.steps().median())
        self.noise = _relative_noise(data)

    def steps_in(self, window: float | None) -> int | None:
        """The steps in a window of so many seconds, or None if no window is given."""
        if window is None:
            return None
        return max(1, round(window / self.step))

    def lengths(self, needed: int) -> list[int]:
        """The window lengths, in steps, that leave `needed` windows and use most of the log."""
        begins = self.first.nonzero()[:, 0]
        segment_rows = torch.diff(begins, append=begins.new_tensor([len(self.first)]))
        # A segment has one step fewer than rows, and its first step is kept for the instruments.
        segment_steps = (segment_rows - 2).clamp_min(0)

        usable = []
        for length in _WINDOW_LENGTHS:
            n_windows = (segment_steps // length).sum()
            steps_used = segment_steps[segment_steps >= length].sum()
            if n_windows >= needed and 2 * steps_used >= segment_steps.sum():
                usable.append(length)
        if not usable:
            raise InputError(
                "data",
                f"too few rows: {len(self.data)} rows in {len(begins)} unbroken stretches give "
                f"fewer than the {needed} windows that these networks need; record more",
            )
        # Windows of a single step are the last resort.
        longer = [length for length in usable if length > 1]
        return longer or usable

    def length_for_noise(self, needed: int) -> int:
        """The shortest of `lengths` over which the motion stands well above the noise.

        If there is none, it is the longest.
        """
        x = self.data.states / _state_sizes(self.data.states)
        enough_motion = 5 * self.noise**0.5
        lengths = self.lengths(needed)
        for length in lengths:
            starts = _thinned(window_starts(self.first, length, stride=length))
            if rms(x[starts + length] - x[starts]) > enough_motion:
                return length
        return lengths[-1]

    def sample(self, length: int, *, most: int, rows: int | None = None) -> LogWindows:
        """At most `most` overlapping, tapered windows of `length` steps.

        With `rows`, they come from only about so many rows, which are spread across the log.
        """
        starts = self._overlapping_starts(length, rows)
        if len(starts) < _FOLDS:
            raise InputError("window", "is longer than the log's unbroken stretches; shorten it")

        # Each point of a window holds a state, an input, and its two weights.
        numbers_per_window = (2 * length + 1) * (self.task.n_states + self.task.n_inputs + 2)
        most_in_memory = max(_FOLDS, _MOST_NUMBERS // numbers_per_window)
        stride = math.ceil(len(starts) / min(most, most_in_memory))
        starts = starts[::stride]
        windows = self._with_even_noise(cut_windows(self.data, starts, length, taper=True))

        # A stretch is four windows long or more, so that few windows overlap the next stretch.
        n_stretches = len(self.data) // (4 * length)
        n_stretches = min(_MOST_STRETCHES, max(_FOLDS, n_stretches))
        stretch = torch.arange(len(starts), device=starts.device) * n_stretches // len(starts)
        return LogWindows(windows, earlier=self.data.states[starts - 1], stretch=stretch)

    def _overlapping_starts(self, length: int, rows: int | None) -> Tensor:
        """The rows at which the windows of `sample` may start."""
        n_rows = len(self.data)
        # Windows start a sixth of their length apart, and up to a half in a long log.
        long_log_stride = min(length // 2, n_rows // 20_000)
        stride = max(1, length // 6, long_log_stride)
        # Each window keeps one sample before it, for the instruments.
        starts = window_starts(self.first, length + 1, stride) + 1
        if rows is not None and rows < n_rows:
            # The place runs from 0 to n_rows in every stretch, so each keeps its first part.
            place_in_stretch = starts * _MOST_STRETCHES % n_rows
            starts = starts[place_in_stretch < rows]
        return starts

    def _with_even_noise(self, windows: Windows) -> Windows:
        """The windows, weighted so that their residuals are about equally noisy.

        The noise in a residual grows with the state, so each is divided by the size of its state.
        """
        x = windows.states / _state_sizes(self.data.states)
        mean_square = windows.mean(x.square()).mean(-1)
        # This floor keeps the windows next to the set point from outweighing all others.
        floor = 0.2 * mean_square.median()
        weights = (mean_square + floor + tiny(mean_square)).rsqrt()
        return windows.weighted(weights / windows.quadrature.sum(-1))


# A log is evenly sampled if this share of its steps is within the tolerance of the median step.
_EVEN_SHARE = 0.85
_EVEN_TOLERANCE = 0.25
# In an evenly sampled log, a step of this many median steps is a gap. One lost sample makes 2.
_GAP_IF_EVEN = 1.6
# In any other log, a gap is this many times the upper quartile of the steps.
_GAP_IF_UNEVEN = 4
# A jump is this many times the log's large moves, and this many times the moves next to it.
_JUMP_OVER_LOG = 5
_JUMP_OVER_NEIGHBOURS = 4


def find_breaks(data: Trajectories) -> tuple[Tensor, list[str]]:
    """Whether each row begins a segment, (N,), and notes on the breaks that had no label.

    A segment begins with each episode, after a gap in time, and after a jump in the state.
    """
    within_episode = ~data.first[1:]
    steps = data.times.diff()
    median_step, upper_quartile = torch.quantile(
        _thinned(steps[within_episode]), steps.new_tensor([0.5, 0.75])
    )
    relative_steps = steps / median_step

    on_time = (relative_steps[within_episode] - 1).abs() < _EVEN_TOLERANCE
    if on_time.double().mean() > _EVEN_SHARE:
        longest_step = _GAP_IF_EVEN * median_step
    else:
        longest_step = _GAP_IF_UNEVEN * upper_quartile
    gaps = within_episode & (steps > longest_step)
    jumps = _jumps(data.states, relative_steps, within_episode) & ~gaps

    notes = []
    if gaps.any():
        notes.append(f"The log has {int(gaps.sum())} gaps in time; no window crosses them.")
    if jumps.any():
        notes.append(f"The log has {int(jumps.sum())} jumps in the state; no window crosses them.")
    breaks = ~within_episode | gaps | jumps
    return torch.cat([data.first[:1], breaks]), notes


def _jumps(states: Tensor, relative_steps: Tensor, within_episode: Tensor) -> Tensor:
    """Which steps, (N - 1,), are unlabelled restarts.

    In such a step the state moves far more than in both its neighbours, and in the log as a whole.
    """
    moves = states.diff(dim=0).abs()
    large_move = torch.quantile(_thinned(moves[within_episode]), 0.9, dim=0).clamp_min(tiny(moves))
    # The state may move further in a longer step.
    relative_moves = (moves / large_move).amax(-1) / relative_steps.clamp_min(1).to(moves)
    relative_moves = relative_moves * within_episode
    neighbours = torch.maximum(relative_moves.roll(1), relative_moves.roll(-1))
    above_log = relative_moves > _JUMP_OVER_LOG
    above_neighbours = relative_moves > _JUMP_OVER_NEIGHBOURS * neighbours
    return within_episode & above_log & above_neighbours


# This many rows at rest are kept on each side of a motion.
_REST_MARGIN = 50


def _rows_around_motion(data: Trajectories) -> Tensor | None:
    """The numbers of the rows around any motion, or None unless the log is mostly at rest.

    It is mostly at rest if over three quarters of it are only noise about one state and input.
    """
    signals = torch.cat([data.states, data.inputs], -1)
    distance = (signals - _median(signals)).abs()
    rounding = 1e-6 * distance.amax(0)
    # Half of white noise lies within 0.67 standard deviations, and next to none beyond six. So
    # noise stays within nine times its median distance.
    noise_band = 9 * _median(distance)

    # White noise changes between samples by about as much as it scatters. A signal that changes
    # by much less is in slow motion for most of the log.
    usual_change = _median(signals.diff(dim=0).abs())
    if (noise_band > 20 * usual_change + rounding).any():
        return None

    moving = (distance > noise_band.maximum(rounding)).any(-1)
    if not moving.any():
        return None
    widened = max_pool1d(moving[None].float(), 2 * _REST_MARGIN + 1, stride=1, padding=_REST_MARGIN)
    near_motion = widened[0] > 0
    if 4 * near_motion.sum() >= len(near_motion):
        return None
    return near_motion.nonzero()[:, 0]


# The noise is estimated from at most this many pairs of steps.
_MOST_NOISE_PAIRS = 20_000
# Its predictor has at most this many terms in the state, and this many pairs for each term.
_MOST_PREDICTOR_TERMS = 40
_PAIRS_PER_TERM = 20


def _relative_noise(data: Trajectories) -> float:
    """The standard deviation of measurement noise over the state's size, for the noisiest state.

    White noise makes successive one-step prediction errors anticorrelated, by exactly its
    variance. Motion that the predictor misses makes them correlated, and is not taken for noise.
    The result is zero if the log is too short to tell.
    """
    x = data.states / _state_sizes(data.states)
    pair_starts = _thinned(window_starts(data.first, steps=2, stride=1), _MOST_NOISE_PAIRS)
    rows = torch.cat([pair_starts, pair_starts + 1])

    # The predictor is one Euler step of dx/dt = polynomial(x) + (a matrix affine in x) u.
    most_terms = min(_MOST_PREDICTOR_TERMS, len(pair_starts) // _PAIRS_PER_TERM)
    basis = small_polynomial(x.shape[1], most_terms).to(x.device)
    u = (data.inputs[rows] + data.inputs_before[rows + 1]) / 2
    state_times_input = (x[rows, :, None] * u[:, None]).flatten(1)
    seconds = (data.times[rows + 1] - data.times[rows]).to(x)
    regressor = torch.cat([basis(x[rows]), u, state_times_input], -1) * seconds[:, None]
    if len(pair_starts) <= regressor.shape[1]:
        return 0.0

    change = x[rows + 1] - x[rows]
    errors = change - regressor @ least_squares(regressor, change)
    first_errors, second_errors = errors.chunk(2)
    variances = (-first_errors * second_errors).mean(0).clamp_min(0)
    return float(variances.max().sqrt())


def _state_sizes(states: Tensor) -> Tensor:
    """The root mean square of each state, (n,), kept above zero so that it can divide."""
    return rms(states, 0).clamp_min(tiny(states))


def _median(columns: Tensor) -> Tensor:
    """The median of each column."""
    return _thinned(columns).median(0).values


def _thinned(rows: Tensor, most: int = _MOST_QUANTILE_ROWS) -> Tensor:
    """At most `most` of the rows, evenly spaced."""
    return rows[:: 1 + len(rows) // most]
