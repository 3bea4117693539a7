"""Sampled states and inputs, as a log or a simulation gives them."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.checks import as_tensor, shaped
from sirl_torch._base.errors import InputError, choice

# These attributes of `Trajectories` have one row for each sample.
_PER_SAMPLE = ("times", "states", "inputs", "inputs_before", "first")


class Trajectories:
    """Times (N,), states (N, n) and inputs (N, m), in one or more episodes.

    Measurements that are not the whole state are given as `outputs`, in place of `states`;
    `.states` then holds them. Measured `disturbances`, (N, q), are kept as the last columns of
    `.inputs`.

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
        # A tensor on torch's "meta" device has a shape, but no values to check or to add up.
        if not self.times.is_meta:
            _check_increasing(self.times, self.first)
            self.seconds = float(self.steps().sum())

        if choice("hold", hold, ("held", "linear")) == "held":
            self.inputs_before = self.inputs.roll(1, 0)
        else:
            self.inputs_before = self.inputs

        self.state_names = state_names
        self.input_names = input_names
        self.steps_per_window: int | None = None
        self.notes: list[str] = []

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
