"""The metrics of an online run over plant time: when they are measured, and how.

A compiled run goes through a stretch of windows faster than Python can measure it. So stretches
wait here until someone asks for the metrics, and all their points are then measured at once.
"""

from collections import UserDict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny
from sirl_torch._base.progress import Progress
from sirl_torch.core.laws import normaliser
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.reporting.history import History

# By default the points are these many windows apart. Each spacing begins once the run is so many
# times as long, so that a law that converges within a few dozen windows still draws a curve.
_SPACINGS = (1, 2, 5, 10, 20, 40)
_SPACINGS_BEFORE_USE = 20
# Excitation is measured over a span of windows. It has twice as many samples as there are
# directions to excite, but its number of windows stays between these two.
_SHORTEST_SPAN = 40
_LONGEST_SPAN = 200
# Stretches wait until their regressors hold this many numbers, which is 4 MB.
_MOST_WAITING = 500_000


class WindowEnds(NamedTuple):
    """K windows of B members with P plants each. After a divergence the numbers mean nothing.

    With several critics, the error and the regressor have that many rows for each plant.
    """

    sound: Tensor  # Whether the member has not diverged, (K, B).
    weights: Tensor  # These are (K, B, N), and stay at the last sound ones after a divergence.
    weights_before: Tensor  # These are the weights at each window's start.
    states: Tensor  # These are (K, B, P, n).
    inputs: Tensor  # These are of the first plant, (K, B, 1, m).
    exploration: Tensor  # This is e, (K, B, P, m).
    error: Tensor  # This is E, (K, B, P).
    regressor: Tensor  # This is delta, (K, B, P, N).
    reinforcement: Tensor  # This is rho, (K, B, P).


@dataclass(kw_only=True)
class OnlineProgress(Progress):
    """The progress of an online run, with the windows from which its metrics are measured."""

    ends: WindowEnds


@dataclass(frozen=True)
class Schedule:
    """The windows at whose end the metrics are measured.

    Attributes:
        window: T, in seconds.
        n_windows: Of the whole run.
        interval: The seconds between two points, or None for points that are dense at first.
    """

    window: float
    n_windows: int
    interval: float | None = None

    def is_point(self, numbers: Tensor) -> Tensor:
        """Whether each of these windows, which count from 1, ends at a point."""
        is_last = numbers == self.n_windows
        if self.interval is None:
            spacings = torch.tensor(_SPACINGS)
            in_use = torch.bucketize(numbers, _SPACINGS_BEFORE_USE * spacings[1:])
            return is_last | (numbers % spacings[in_use] == 0)
        # A point is the first end of a window at or after a multiple of the interval. The small
        # margin allows for rounding in the division.
        share = min(1.0, self.window / self.interval)
        at_end = (numbers.double() * share + 1e-9).floor()
        at_start = ((numbers.double() - 1) * share + 1e-9).floor()
        return is_last | (at_end > at_start)


class LatestMetrics(UserDict[str, Tensor]):
    """Metrics by name, which are measured when they are first used."""

    def __init__(self, measure: Callable[[], dict[str, Tensor]]) -> None:
        self._measure = measure
        self._measured: dict[str, Tensor] = {}

    @cached_property
    def data(self) -> dict[str, Tensor]:  # type: ignore[override]
        self._measured = self._measure()
        return dict(self._measured)

    def added(self) -> dict[str, Tensor]:
        """The entries that a callback has set."""
        if not self._measured:
            return {}
        return {name: new for name, new in self.items() if new is not self._measured.get(name)}

    def copy(self) -> dict[str, Tensor]:  # type: ignore[override]
        return dict(self.data)

    def __or__(self, other: dict[str, Tensor]) -> dict[str, Tensor]:  # type: ignore[override]
        return {**self, **other}

    def __ror__(self, other: dict[str, Tensor]) -> dict[str, Tensor]:  # type: ignore[override]
        return {**other, **self}


class Curves:
    """Measures an online run at the points of a schedule, and adds the rows to a history.

    Args:
        networks: Those that are tuned.
        schedule: The points.
        rows: It gets the metrics.
        of_weights: From weights, (..., N), to further metrics by name, each (...).
    """

    def __init__(
        self,
        networks: ProblemActorCritic,
        schedule: Schedule,
        rows: History,
        of_weights: Callable[[Tensor], dict[str, Tensor]],
    ) -> None:
        self.networks = networks
        self.schedule = schedule
        self.rows = rows
        self.of_weights = of_weights
        self._stretches: list[WindowEnds] = []
        self._numbers_waiting = 0
        # These count windows: all that have run, those whose points have been measured, and those
        # up to the last row.
        self._done = 0
        self._measured = 0
        self._last_row = 0

    def begin(self, weights: Tensor) -> None:
        """Add the row of t = 0, for the first weights, (B, N). A resumed run has it already."""
        if self.rows.seen:
            self._last_row = round(self.rows.last_position / self.schedule.window)
            return
        self.rows.add(torch.zeros(1, dtype=torch.float64), self.of_weights(weights[None]))

    def add(self, progress: OnlineProgress) -> None:
        """Take the next stretch."""
        self._done = round(float(progress.position[-1]) / self.schedule.window)
        if not self._stretches:
            self._measured = self._done - len(progress.position)
        self._stretches.append(progress.ends)
        self._numbers_waiting += progress.ends.regressor.numel()
        if self._numbers_waiting > _MOST_WAITING:
            self.catch_up()

    @torch.no_grad()
    def catch_up(self) -> None:
        """Add a row for each point that the run has passed."""
        if self._measured == self._done:
            return
        numbers = torch.arange(self._measured + 1, self._done + 1)
        points = numbers[self.schedule.is_point(numbers)]
        if len(points):
            self._add_rows(points, self._at(points))
        self._measured = self._done
        self._numbers_waiting = 0
        # Later points look back on at most the last whole span, and the part of the next.
        ends = self._joined()
        n_kept = 2 * _span_length(self.networks.n_weights, ends)
        self._stretches = [WindowEnds(*(part[-n_kept:] for part in ends))]

    @torch.no_grad()
    def at_report(self, position: float) -> dict[str, Tensor]:
        """The metrics, each (B,), at the end of a stretch, even if that is no point.

        Once the run has gone on, they are those of the last row up to that position.
        """
        self.catch_up()
        number = round(position / self.schedule.window)
        if number != self._done or self._last_row == self._done:
            return self.rows.at(position)
        return {name: rows[0] for name, rows in self._at(torch.tensor([self._done])).items()}

    @torch.no_grad()
    def keep_latest(self, further: dict[str, Tensor]) -> None:
        """Make the latest window a row, with any `further` metrics, each (B,)."""
        self.catch_up()
        if self._stretches and self._last_row != self._done:
            latest = torch.tensor([self._done])
            self._add_rows(latest, self._at(latest))
        self.rows.amend(further)

    def _add_rows(self, points: Tensor, metrics: dict[str, Tensor]) -> None:
        self.rows.add(points.double() * self.schedule.window, metrics)
        self._last_row = int(points[-1])

    def _joined(self) -> WindowEnds:
        if len(self._stretches) > 1:
            self._stretches = [WindowEnds(*map(torch.cat, zip(*self._stretches, strict=True)))]
        return self._stretches[0]

    # The measurements.

    def _at(self, points: Tensor) -> dict[str, Tensor]:
        """All metrics, each (points, B), at the ends of the windows with these numbers."""
        ends = self._joined()
        numbers = torch.arange(self._done - len(ends.sound) + 1, self._done + 1)
        at_points = points - numbers[0]
        of_windows = self._means(ends, numbers, points) | self._regressor_levels(ends, points)
        of_windows["diagnosis/excitation"] = self._signal_level(ends, points)
        sound = ends.sound[at_points]
        metrics = {name: torch.where(sound, rows, torch.nan) for name, rows in of_windows.items()}
        return metrics | self.of_weights(ends.weights[at_points])

    def _means(self, ends: WindowEnds, numbers: Tensor, points: Tensor) -> dict[str, Tensor]:
        """Means over the windows since the row before, but over no more than the shortest span."""
        next_point = torch.bucketize(numbers, points).clamp_max(len(points) - 1)
        windows_to_point = points[next_point] - numbers
        is_near = (windows_to_point >= 0) & (windows_to_point < _SHORTEST_SPAN)
        (chosen,) = (is_near & (numbers > self._last_row)).nonzero(as_tuple=True)
        point_of_each = next_point[chosen]
        counts = point_of_each.bincount(minlength=len(points))

        regressor = ends.regressor[chosen]
        error = ends.error[chosen]
        update = (ends.weights[chosen] - ends.weights_before[chosen]) / self.schedule.window
        cost = self.networks.task.cost(ends.states[chosen, :, :1], ends.inputs[chosen])
        by_window = {
            "norms/regressor": regressor.norm(dim=-1).mean(2),
            "norms/gradient": (regressor * error[..., None]).mean(2).norm(dim=-1),
            "norms/update": update.norm(dim=-1),
            "cost/running": cost[..., 0],
            "squared error": error.square().mean(2),
            "squared reinforcement": ends.reinforcement[chosen].square().mean(2),
        }
        table = torch.stack(list(by_window.values()), -1)
        sums = table.new_zeros(len(points), *table.shape[1:])
        sums.index_add_(0, point_of_each.to(table.device), table)
        means = dict(
            zip(by_window, (sums / counts.to(sums)[:, None, None]).unbind(-1), strict=True)
        )

        error_size = means.pop("squared error").sqrt()
        cost_size = means.pop("squared reinforcement").sqrt()
        means["bellman/rms"] = error_size
        means["diagnosis/residual"] = error_size / cost_size.clamp_min(tiny(cost_size))
        return means

    def _regressor_levels(self, ends: WindowEnds, points: Tensor) -> dict[str, Tensor]:
        """The paper's levels of excitation."""
        spans = self._spans(ends, points, self.networks.n_weights)
        regressor = spans.rows_of(ends.regressor)
        normalised = (regressor / normaliser(regressor)).nan_to_num()
        beta1, beta2 = excitation_levels(normalised, spans.length * self.schedule.window)
        levels = {"excitation/beta2": spans.at_points(beta2)}
        # Deep networks always have weights that no data can tell apart, so their beta1 is zero.
        _, n_rows, n_weights = regressor.shape
        if self.networks.linear and n_rows >= n_weights:
            levels["excitation/beta1"] = spans.at_points(beta1)
        return levels

    def _signal_level(self, ends: WindowEnds, points: Tensor) -> Tensor:
        """The root mean square of [x, e] in its weakest direction, each over its usual size.

        It is zero if a state stands still or an input is mere feedback, whatever the networks are.
        """
        task = self.networks.task
        x = task.region.wrap(ends.states) / task.region.scale
        signals = torch.cat([x, ends.exploration / task.natural_input()], -1)
        spans = self._spans(ends, points, signals.shape[-1])
        rows = spans.rows_of(signals).nan_to_num(0.0, 0.0, 0.0)
        least_mean_square, _ = excitation_levels(rows, duration=1.0)
        return spans.at_points(least_mean_square.sqrt())

    def _spans(self, ends: WindowEnds, points: Tensor, n_directions: int) -> "_Spans":
        length = min(_span_length(n_directions, ends), self.schedule.n_windows)
        is_last = points == self.schedule.n_windows
        last_numbers = torch.where(is_last, points, points // length * length)
        first_number = self._done - len(ends.sound) + 1
        return _Spans(ends.sound, last_numbers - first_number, length)


def _span_length(n_directions: int, ends: WindowEnds) -> int:
    """The number of windows over which the excitation in so many directions is measured."""
    n_plants = ends.states.shape[2]
    return min(max(_SHORTEST_SPAN, 2 * n_directions // n_plants), _LONGEST_SPAN)


class _Spans:
    """The last whole span of windows up to each point.

    Points share their spans, since the eigenvalues for many weights are slow to find.

    Args:
        sound: (K, B), of the windows that are at hand.
        last_windows: For each point, the index among those of its span's last window.
        length: Of a span, in windows.
    """

    def __init__(self, sound: Tensor, last_windows: Tensor, length: int) -> None:
        self.length = length
        last_windows, self._span_of_point = last_windows.unique(return_inverse=True)
        windows = last_windows[:, None] - torch.arange(length)
        self._is_whole = (windows[:, -1:] >= 0).to(sound.device)
        self._windows = windows.clamp_min(0)
        self._sound = sound[self._windows][..., None, None]

    def rows_of(self, values: Tensor) -> Tensor:
        """From (K, B, P, k) to (spans B, length P, k), with zeros after a divergence."""
        rows = torch.where(self._sound, values[self._windows], 0.0)
        return rows.transpose(1, 2).flatten(2, 3).flatten(0, 1)

    def at_points(self, levels: Tensor) -> Tensor:
        """From (spans B,) to (points, B). A point that has no whole span before it gets NaN."""
        by_span = levels.view(len(self._windows), -1)
        return torch.where(self._is_whole, by_span, torch.nan)[self._span_of_point]


def excitation_levels(regressor: Tensor, duration: float) -> tuple[Tensor, Tensor]:
    """The paper's beta1 and beta2 in (33), from samples (B, rows, N) of the normalised regressor.

    They are the extreme eigenvalues of the integral of its outer product over `duration`.
    """
    _, n_rows, n_weights = regressor.shape
    can_span = n_rows >= n_weights
    # Both products have the same nonzero eigenvalues, so the smaller one is taken.
    gram = regressor.mT @ regressor if can_span else regressor @ regressor.mT
    levels = torch.linalg.eigvalsh(gram * (duration / n_rows)).clamp_min(0)
    highest = levels[:, -1]
    lowest = levels[:, 0] if can_span else torch.zeros_like(highest)
    return lowest, highest
