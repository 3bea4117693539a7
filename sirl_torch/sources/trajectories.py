"""Sampled states and inputs, as a log or a simulation gives them."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.ndimage import median_filter
from torch import Tensor

from sirl_torch._base.algebra import as_array
from sirl_torch._base.checks import as_tensor, shaped
from sirl_torch._base.errors import InputError, choice

# These attributes of `Trajectories` have one row for each sample.
_PER_SAMPLE = ("times", "states", "inputs", "inputs_before", "first")
# A spike, in a reading or in the times, lasts for at most this many samples.
LONGEST_SPIKE = 5
# If a larger share of the times is out of order, the clock is at fault and not a few samples.
_MOST_WILD_TIMES = 0.02


class Trajectories:
    """Times (N,), states (N, n) and inputs (N, m), in one or more episodes.

    Measurements that are not the whole state are given as `outputs`, in place of `states`;
    `.states` then holds them. Measured `disturbances`, (N, q), are kept as the last columns of
    `.inputs`. For several runs, give a list with one array for each run in place of each array.
    A few rows whose times are wildly out of order are left out, and counted in `notes`.

    Args:
        times: (N,), in seconds.
        states: (N, n).
        inputs: (N, m).
        outputs: (N, p).
        disturbances: (N, q).
        episodes: (N,) labels. A new episode begins wherever the label changes.
        hold: "held": an input acts until the next sample. "linear": it is interpolated.
        state_names: For formulas and plots.
        input_names: Likewise.

    Attributes:
        first: (N,), whether each row begins an episode.
        inputs_before: The input just before each sample. It differs from `inputs`, the input just
            after, where the input switches.
        whole_state: False if `states` holds outputs.
        n_disturbances: How many of the last columns of `inputs` are disturbances.
        steps_per_window: Set by `collect`, whose samples are exact, and smooth over each run of
            this many steps. It is None for measured data.
        had_stale_rows: Whether rows were left out because their readings only repeat.
        seconds: The length of all episodes together.
        notes: What the user should know of the data, such as rows that were dropped.

    Examples:
        >>> sirl.Trajectories([0, 1, 2], [0.0, 0.5, 0.8], [1, 1, 0])
        Trajectories(3 samples, 1 episodes, 1 states, 1 inputs, 2 s)
    """

    def __init__(
        self,
        times: Any,
        states: Any = None,
        inputs: Any = None,
        *,
        outputs: Any = None,
        disturbances: Any = None,
        episodes: Any = None,
        hold: str = "held",
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> None:
        run_lengths = _run_lengths(times)
        if run_lengths is not None:
            times = _joined("times", times, run_lengths)
            states = _joined("states", states, run_lengths)
            inputs = _joined("inputs", inputs, run_lengths)
            outputs = _joined("outputs", outputs, run_lengths)
            disturbances = _joined("disturbances", disturbances, run_lengths)
            if episodes is not None:
                raise InputError("episodes", "each run of a list is an episode; leave this out")
            episodes = np.repeat(np.arange(len(run_lengths)), run_lengths)

        times = shaped("times", as_tensor("times", times), None)
        n_samples = len(times)

        if (states is None) == (outputs is None):
            raise InputError("states", "give either the whole state, or outputs")
        self.whole_state = outputs is None
        if self.whole_state:
            self.states = _as_columns("states", states, n_samples)
        else:
            self.states = _as_columns("outputs", outputs, n_samples)

        self.inputs = _as_columns("inputs", inputs, n_samples).to(self.states)
        self.n_disturbances = 0
        if disturbances is not None:
            measured = _as_columns("disturbances", disturbances, n_samples).to(self.states)
            self.inputs = torch.cat([self.inputs, measured], 1)
            self.n_disturbances = measured.shape[1]

        self.times: Tensor = times.to(self.states.device)
        self.first = _episode_starts(self.times, episodes)
        self.seconds = 0.0
        self.notes: list[str] = []
        # A tensor on torch's "meta" device has a shape, but no values to check or to add up.
        if not self.times.is_meta:
            self._drop_wild_times()
            _check_increasing(self.times, self.first)
            self.seconds = float(self.steps().sum())

        if choice("hold", hold, ("held", "linear")) == "held":
            self.inputs_before = self.inputs.roll(1, 0)
        else:
            self.inputs_before = self.inputs

        self.state_names = state_names
        self.input_names = input_names
        self.steps_per_window: int | None = None
        self.had_stale_rows = False

    def _drop_wild_times(self) -> None:
        """Leave out the rows whose times are spikes, with a note."""
        is_wild = wild_times(as_array(self.times), self.episodes.cpu().numpy())
        if not is_wild.any():
            return
        kept = torch.from_numpy(~is_wild).to(self.first)
        episodes = self.episodes[kept]
        self.times = self.times[kept]
        self.states = self.states[kept]
        self.inputs = self.inputs[kept]
        self.first = _episode_starts(self.times, episodes)
        self.notes.append(
            f"Dropped {is_wild.sum()} rows whose times are spikes; the first is row "
            f"{is_wild.argmax()}."
        )

    def __len__(self) -> int:
        return len(self.times)

    @property
    def episodes(self) -> Tensor:
        """The number of each row's episode, counted from 0: (N,)."""
        return self.first.cumsum(0) - 1

    def steps(self) -> Tensor:
        """The seconds from each sample to the next one of the same episode."""
        within_episode = ~self.first[1:]
        return self.times.diff()[within_episode]

    def shifted(self, state: Tensor, applied: Tensor) -> "Trajectories":
        """A copy with `state` added to the states, and `applied` to the inputs.

        It takes the dtype and device of `state`. The times keep their precision.
        """
        data = copy.copy(self)
        data.times = self.times.to(state.device)
        data.first = self.first.to(state.device)
        data.states = self.states.to(state) + state
        data.inputs = self.inputs.to(state) + applied
        data.inputs_before = self.inputs_before.to(state) + applied
        return data

    def select(self, rows: Tensor) -> "Trajectories":
        """A copy with the rows of these numbers. An episode begins wherever some were left out."""
        data = copy.copy(self)
        for name in _PER_SAMPLE:
            setattr(data, name, getattr(self, name)[rows])
        after_gap = torch.ones_like(data.first)
        after_gap[1:] = rows.diff() != 1
        data.first = data.first | after_gap
        if not data.times.is_meta:
            data.seconds = float(data.steps().sum())
        return data

    def __add__(self, other: "Trajectories") -> "Trajectories":
        """The episodes of both."""
        same_columns = (
            self.states.shape[1] == other.states.shape[1]
            and self.inputs.shape[1] == other.inputs.shape[1]
            and self.n_disturbances == other.n_disturbances
        )
        if not same_columns:
            raise InputError("data", "the trajectories differ in their number of states or inputs")
        if self.whole_state != other.whole_state:
            raise InputError("data", "one part holds states and the other outputs; use one kind")
        if self.steps_per_window != other.steps_per_window:
            raise InputError("data", "to join collected trajectories, give collect the same steps")

        data = copy.copy(self)
        for name in _PER_SAMPLE:
            setattr(data, name, torch.cat([getattr(self, name), getattr(other, name)]))
        data.seconds = self.seconds + other.seconds
        data.notes = self.notes + other.notes
        return data

    def __repr__(self) -> str:
        measured = "states" if self.whole_state else "outputs"
        return (
            f"Trajectories({len(self)} samples, {int(self.first.sum())} episodes, "
            f"{self.states.shape[1]} {measured}, {self.inputs.shape[1]} inputs, "
            f"{self.seconds:.4g} s)"
        )


def running_median(values: np.ndarray) -> np.ndarray:
    """The median around each of the values, (N,), over enough of them to pass over any spike."""
    # The values go in as a column, since SciPy 1.15.0's filter for one axis can crash Python.
    return median_filter(values[:, None], size=(2 * LONGEST_SPIKE + 1, 1), mode="mirror")[:, 0]


def wild_times(times: np.ndarray, episodes: np.ndarray) -> np.ndarray:
    """Which of the times, (N,), are spikes. None is, unless leaving them out restores the order."""
    none = np.zeros(len(times), dtype=bool)
    steps = np.diff(times)[np.diff(episodes) == 0]
    may_lose_a_row = _MOST_WILD_TIMES * len(times) >= 1
    if not may_lose_a_row or not (steps < 0).any():
        return none

    # Against an even clock, a gap or a restart is a lasting shift, which a median follows.
    usual_step = np.median(steps)
    lead = times - usual_step * np.arange(len(times))
    usual_lead = running_median(lead)
    is_wild = np.abs(lead - usual_lead) > usual_step

    steps_left = np.diff(times[~is_wild])[np.diff(episodes[~is_wild]) == 0]
    restores_order = (steps_left >= 0).all()
    return is_wild if restores_order and is_wild.mean() <= _MOST_WILD_TIMES else none


def _run_lengths(times: Any) -> list[int] | None:
    """The samples in each run, if `times` is a list with the times of several runs."""
    if not isinstance(times, list | tuple) or len(times) == 0:
        return None
    if not all(_has_length(run) for run in times):
        return None
    return [len(run) for run in times]


def _has_length(value: Any) -> bool:
    """Whether it is a list or an array, and not one number."""
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _joined(key: str, runs: Any, run_lengths: list[int]) -> Tensor | None:
    """The argument `key`, which has an array for each run, as one array. None stays None."""
    if runs is None:
        return None
    if not _has_length(runs) or len(runs) != len(run_lengths):
        raise InputError(key, f"the times are of {len(run_lengths)} runs; give a list of as many")
    arrays = [as_tensor(key, run) for run in runs]
    for number, (array, length) in enumerate(zip(arrays, run_lengths, strict=True)):
        expected = (length, *arrays[0].shape[1:])
        if array.shape != expected:
            raise InputError(
                key, f"run {number} has the shape {tuple(array.shape)}; expected {expected}"
            )
    return torch.cat(arrays)


def _as_columns(key: str, value: Any, n_samples: int) -> Tensor:
    """The argument `key` as a table with a row for each sample. A flat list is one column."""
    table = as_tensor(key, value)
    if table.ndim == 1:
        table = table[:, None]
    return shaped(key, table, n_samples, None)


def _episode_starts(times: Tensor, episodes: Any) -> Tensor:
    """Whether each row begins an episode, (N,), from the user's labels if there are any."""
    first = torch.zeros_like(times, dtype=torch.bool)
    first[0] = True
    if episodes is None:
        return first
    if isinstance(episodes, Tensor):
        episodes = episodes.cpu()
    # NumPy compares the labels, because they may be text.
    labels = np.asarray(episodes)
    if labels.shape != times.shape:
        raise InputError("episodes", f"expected {len(times)} labels, got {labels.shape}")
    first[1:] = torch.from_numpy(labels[1:] != labels[:-1])
    return first


def _check_increasing(times: Tensor, first: Tensor) -> None:
    """Refuse times that stand still or run backwards inside an episode."""
    within_episode = ~first[1:]
    faulty_steps = ((times.diff() <= 0) & within_episode).nonzero()
    if len(faulty_steps) > 0:
        row = int(faulty_steps[0]) + 1
        raise InputError(
            "times",
            f"do not increase at row {row}; sort the rows, or label restarts with `episodes`",
        )
