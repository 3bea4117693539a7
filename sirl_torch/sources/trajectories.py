"""Sampled states and inputs."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.checks import as_tensor, shaped
from sirl_torch._base.errors import InputError, choice


class Trajectories:
    """Times (N,), states (N, n) and inputs (N, m), in one or more episodes.

    Measurements that are
    not the whole state are given as `outputs`, in place of `states`; `.states` then holds them.
    Measured `disturbances`, (N, q), are kept as the last columns of `.inputs`.

    Args:
        times: (N,), in seconds.
        states: (N, n).
        inputs: (N, m).
        outputs: (N, p).
        disturbances: (N, q).
        episodes: (N,) labels.
        hold: "held": an input acts until the next sample. "linear": it is interpolated.
        state_names: For formulas and plots.
        input_names: Likewise.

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
        def columns(key: str, value: Any) -> Tensor:
            table = as_tensor(key, value)
            return shaped(key, table[:, None] if table.ndim == 1 else table, len(self.times), None)

        self.times = shaped("times", as_tensor("times", times), None)
        if (states is None) == (outputs is None):
            raise InputError("states", "give either the whole state, or outputs")
        self.whole_state = outputs is None
        self.states = columns("states", states) if outputs is None else columns("outputs", outputs)
        self.inputs = columns("inputs", inputs).to(self.states)
        self.n_disturbances = 0
        if disturbances is not None:
            measured = columns("disturbances", disturbances).to(self.states)
            self.inputs, self.n_disturbances = (
                torch.cat([self.inputs, measured], 1),
                len(measured.T),
            )
        self.times = self.times.to(self.states.device)
        # Whether each row begins an episode.
        self.first = torch.zeros_like(self.times, dtype=torch.bool)
        self.first[0] = True
        if episodes is not None:
            labels = np.asarray(episodes.cpu() if isinstance(episodes, Tensor) else episodes)
            if labels.shape != self.times.shape:
                raise InputError("episodes", f"expected {len(self)} labels, got {labels.shape}")
            self.first[1:] = torch.from_numpy(labels[1:] != labels[:-1])
        if not self.times.is_meta:
            backwards = ((self.times.diff() <= 0) & ~self.first[1:]).nonzero()
            if len(backwards):
                raise InputError(
                    "times",
                    f"do not increase at row {int(backwards[0]) + 1}; sort the rows, or label "
                    "restarts with `episodes`",
                )
        held = choice("hold", hold, ("held", "linear")) == "held"
        # The input just before each sample, which differs from `inputs` where it switches.
        self.inputs_before = self.inputs.roll(1, 0) if held else self.inputs
        self.state_names, self.input_names = state_names, input_names
        # Set by `collect`: the samples are exact, and smooth over each run of this many steps.
        self.steps_per_window: int | None = None
        self.seconds = 0.0 if self.times.is_meta else float(self.steps().sum())
        self.notes: list[str] = []

    def __len__(self) -> int:
        return len(self.times)

    @property
    def episodes(self) -> Tensor:
        """The number of each row's episode."""
        return self.first.cumsum(0) - 1

    def steps(self) -> Tensor:
        """The time steps inside episodes."""
        return self.times.diff()[~self.first[1:]]

    def shifted(self, state: Tensor, applied: Tensor) -> "Trajectories":
        """A copy with offsets added, on the offsets' dtype and device."""
        data = copy.copy(self)
        data.times, data.first = self.times.to(state.device), self.first.to(state.device)
        data.states = self.states.to(state) + state
        data.inputs = self.inputs.to(state) + applied
        data.inputs_before = self.inputs_before.to(state) + applied
        return data

    def select(self, rows: Tensor) -> "Trajectories":
        """A copy with these rows, in which an episode begins wherever some were left out."""
        data = copy.copy(self)
        for name in ("times", "states", "inputs", "inputs_before", "first"):
            setattr(data, name, getattr(self, name)[rows])
        data.first |= rows.diff(prepend=rows[:1] - 2) != 1
        return data

    def __add__(self, other: "Trajectories") -> "Trajectories":
        """The episodes of both."""
        if (
            len({(d.states.shape[1], d.inputs.shape[1], d.n_disturbances) for d in (self, other)})
            > 1
        ):
            raise InputError("data", "the trajectories differ in their number of states or inputs")
        if self.whole_state != other.whole_state:
            raise InputError("data", "one part holds states and the other outputs; use one kind")
        if self.steps_per_window != other.steps_per_window:
            raise InputError("data", "to join collected trajectories, give collect the same steps")
        data = copy.copy(self)
        for name in ("times", "states", "inputs", "inputs_before", "first"):
            setattr(data, name, torch.cat([getattr(self, name), getattr(other, name)]))
        data.seconds, data.notes = self.seconds + other.seconds, self.notes + other.notes
        return data

    def __repr__(self) -> str:
        return (
            f"Trajectories({len(self)} samples, {int(self.first.sum())} episodes, "
            f"{self.states.shape[1]} {'states' if self.whole_state else 'outputs'}, "
            f"{self.inputs.shape[1]} inputs, {self.seconds:.4g} s)"
        )
