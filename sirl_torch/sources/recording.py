"""The record of all that a rig has done: each action that was sent, and each reading."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sirl_torch.sources.trajectories import Trajectories


class Row(NamedTuple):
    """A reading, and the action that led to it. What is missing or bad is NaN."""

    time: float
    action: np.ndarray
    reading: np.ndarray


@dataclass
class RigEpisode:
    """The steps from one reset to the next, in the plant's own coordinates.

    Attributes:
        steps_before: Those that the run had taken when it began.
        rows: The reset's, which has no action, and then one for each step.
        policy_steps: How many steps, from the first on, were whole ones of the policy with a good
            reading. Only these are learned from.
        fell: Whether the rig ended it as a failure.
    """

    steps_before: int
    rows: list[Row] = field(default_factory=list)
    policy_steps: int = 0
    fell: bool = False

    @property
    def steps(self) -> int:
        return len(self.rows) - 1

    @property
    def steps_after(self) -> int:
        """Those that the run had taken when it ended."""
        return self.steps_before + self.steps

    @cached_property
    def data(self) -> Trajectories:
        """The `policy_steps`. Read this only when the episode is over."""
        times, actions, readings = _columns(self.rows[: self.policy_steps + 1])
        return Trajectories(times, readings, _held_from_each_row(actions))


def policy_data(episodes: Sequence[RigEpisode]) -> Trajectories | None:
    """The steps of these episodes that can be learned from, or None if there are none."""
    parts = [episode.data for episode in episodes if episode.policy_steps > 0]
    if not parts:
        return None
    labels = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return Trajectories(
        torch.cat([part.times for part in parts]),
        torch.cat([part.states for part in parts]),
        torch.cat([part.inputs for part in parts]),
        episodes=labels,
    )


def all_data(episodes: Sequence[RigEpisode]) -> Trajectories | None:
    """Every good reading of these episodes, with the action that followed it.

    The steps that made the input safe are included. A new episode begins after a bad reading.
    """
    parts = []
    for episode in episodes:
        times, actions, readings = _columns(episode.rows)
        good_rows = readings.isfinite().all(-1).nonzero()[:, 0]
        if episode.steps > 0 and len(good_rows) > 0:
            whole = Trajectories(times, readings.nan_to_num(), _held_from_each_row(actions))
            part = whole.select(good_rows)
            part.seconds = float(part.steps().sum())
            parts.append(part)
    return sum(parts[1:], parts[0]) if parts else None


def packed(episodes: Sequence[RigEpisode]) -> dict[str, Any]:
    """The episodes as tensors and plain values. The keys are part of the checkpoint format."""
    times, actions, readings = _columns([row for episode in episodes for row in episode.rows])
    counts = [[each.steps_before, each.steps, each.policy_steps, each.fell] for each in episodes]
    return {"times": times, "actions": actions, "readings": readings, "episodes": counts}


def unpacked(stored: dict[str, Any]) -> list[RigEpisode]:
    """The episodes that `packed` stored."""
    rows = map(Row, stored["times"].tolist(), stored["actions"].numpy(), stored["readings"].numpy())
    return [
        RigEpisode(steps_before, [next(rows) for _ in range(steps + 1)], policy_steps, fell)
        for steps_before, steps, policy_steps, fell in stored["episodes"]
    ]


def _columns(rows: Sequence[Row]) -> tuple[Tensor, Tensor, Tensor]:
    """Times (N,), actions (N, m) and readings (N, n)."""
    return (
        torch.from_numpy(np.array([row.time for row in rows])),
        torch.from_numpy(np.array([row.action for row in rows])),
        torch.from_numpy(np.array([row.reading for row in rows])),
    )


def _held_from_each_row(actions: Tensor) -> Tensor:
    """The action after each reading, from the one before it. The last row repeats the last one."""
    return torch.cat([actions[1:], actions[-1:]])
