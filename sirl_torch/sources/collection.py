"""Off-policy data: many short episodes side by side."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from sirl_torch._base.checks import (
    MAX_STEPS,
    MAX_STEPS_PER_WINDOW,
    check_array_size,
    count,
    positive,
)
from sirl_torch._base.errors import TrialFailed
from sirl_torch.core.exploration import Exploration
from sirl_torch.core.integration import Solver
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.probe import PlantScales
from sirl_torch.sources.trajectories import Trajectories

Policy = Callable[[Tensor], Tensor]
# Beyond this many regions from the origin, a state has escaped.
ESCAPE = 1e6


def exact_window(scales: PlantScales) -> float:
    """The window at which the errors of rounding and of four rk4 steps are about equal."""
    return torch.finfo(scales.amplitude.dtype).eps ** (1 / 7) / scales.speed


def steps_for(window: float, scales: PlantScales) -> int:
    """Steps for each window: a multiple of 4, for Boole's rule, and stable at any window."""
    accurate = min(math.ceil(window / exact_window(scales) - 1e-6), 8)
    return 4 * max(accurate, math.ceil(window * scales.speed))


@torch.no_grad()
def simulate(
    task: ProblemTask,
    starts: Tensor,
    policy: Policy | None,
    exploration: Exploration,
    scales: PlantScales,
    *,
    window: float | None = None,
    steps: int | None = None,
    length: int = 1,
    seed: int = 0,
    sizes: Tensor | None = None,
    through_stages: bool = False,
) -> Trajectories:
    """One episode of `length` windows from each start, under policy plus exploration.

    `sizes`, (episodes,), scales the exploration of each. The user's stages act only with
    `through_stages`, since a trial that measures the plant must set its input exactly.
    Where the task has a period, that is the window, and the input is held over it.
    An episode ends at its last whole window before the state escapes.
    """
    if task.stages and not through_stages:
        task = replace(task, stages=())
    is_held = task.period is not None or task.stages_have_memory
    plant, (episodes, n), m = task.simulator(), starts.shape, task.n_inputs
    window = exact_window(scales) if window is None else positive("window", window)
    window = task.period or window
    needed = 1 if is_held else exploration.steps_needed(window)
    usual = max(steps_for(window, scales), 4 * math.ceil(needed / 4))
    if steps is None and usual > MAX_STEPS_PER_WINDOW:
        key = "period" if task.period else "window"
        raise TrialFailed(key, "is far longer than the plant's fastest motion; shorten it")
    solver = Solver(steps=usual if steps is None else steps)
    rows = count("length", count("length", length) * solver.n_steps, most=MAX_STEPS) + 1
    check_array_size("episodes", episodes * rows * (n + 2 * m), "collect fewer or shorter episodes")
    task.budget.require(episodes * length * window, f"{episodes} episodes")
    task.budget.spend(episodes * length * window)
    signal = exploration.signal(episodes, scales.amplitude, window, seed)
    offsets, size = (
        exploration.offsets(window * solver.fractions(inward=True)),
        window / solver.n_steps,
    )

    def wanted(x: Tensor, e: Tensor) -> Tensor:
        return e if policy is None else policy(x) + e

    def applied(x: Tensor, e: Tensor) -> Tensor:
        return e if is_held else task.apply(wanted(x, e), x)  # the table then holds the held input

    def field(x: Tensor, e: Tensor) -> Tensor:
        return plant(x, applied(x, e))

    path, begins, ends = [task.admissible(starts)], [], []
    memory = task.first_memory(starts)
    for index in range(length):
        start = torch.tensor([index * window], dtype=torch.float64)
        table = signal(start, offsets.flatten())[0].unflatten(0, offsets.shape)
        table = table if sizes is None else table * sizes[:, None]
        if is_held:
            u, memory = task.apply_sample(wanted(path[-1], table[0, 0]), path[-1], memory)
            table = u.expand_as(table)
        for stages in table:
            path.append(solver.step(field, path[-1], size, zip(stages)))
        begins.append(table[:, 0])
        ends.append(table[:, -1])
    states = torch.stack(path)
    after = applied(states, torch.cat([*begins, ends[-1][-1:]]))
    before = applied(states, torch.cat([begins[0][:1], *ends]))

    row = torch.arange(rows, device=starts.device)[:, None].expand(-1, episodes)
    kept: Tensor | slice = slice(None)
    if not starts.is_meta:
        sound = (task.region.scaled_distance(states) < ESCAPE).long().cumprod(0).sum(0)
        last = (sound - 1) // solver.n_steps * solver.n_steps
        kept = ((row <= last) & (last > 0)).T.flatten()
        if not kept.any():
            raise TrialFailed("window", "every episode escapes in its first window; shorten it")

    def flat(values: Tensor) -> Tensor:
        return values.transpose(0, 1).flatten(0, 1)[kept]

    labels = None if starts.is_meta else (flat(row) == 0).cumsum(0)
    data = Trajectories(flat(row).double() * size, flat(states), flat(after), episodes=labels)
    data.inputs_before, data.steps_per_window = flat(before), solver.n_steps
    return data
