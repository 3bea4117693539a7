"""Off-policy data: many short episodes side by side, under a policy plus exploration."""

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

# A policy maps states, (..., n), to inputs, (..., m).
Policy = Callable[[Tensor], Tensor]

# A state has escaped once its scaled distance from the origin reaches this.
ESCAPE = 1e6
# Boole's rule integrates over this many steps, so a window has a multiple of them.
_PANEL = 4
# A long window gets at most this many panels for accuracy. Stability may call for more.
_MOST_PANELS_FOR_ACCURACY = 8


def exact_window(scales: PlantScales) -> float:
    """The window at which the errors of rounding and of four rk4 steps are about equal."""
    eps = torch.finfo(scales.amplitude.dtype).eps
    return eps ** (1 / 7) / scales.speed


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
    """One episode from each start, under u = policy(x) + e. It spends all of their windows.

    Where the task has a period, or a stage with memory acts, the input is sampled at the start of
    each window and held. An episode ends with its last whole window before the state escapes.

    Args:
        task: Its plant is run. Its limits and safety filter act on every input.
        starts: (episodes, n).
        policy: None is a zero input.
        exploration: It gives e.
        scales: The plant's. They set the amplitude, the window and the steps, unless given.
        window: In seconds. A task's period takes its place.
        steps: Of the solver, in each window.
        length: The windows in each episode.
        seed: Fixes the exploration.
        sizes: (episodes,): a factor on the exploration of each.
        through_stages: Whether the user's stages act too. A trial that measures the plant leaves
            them out, since it must set its input exactly.
    """
    if task.stages and not through_stages:
        task = replace(task, stages=())
    plant = task.simulator()
    is_held = task.period is not None or task.stages_have_memory
    window = exact_window(scales) if window is None else positive("window", window)
    window = task.period or window
    if task.stages_have_memory:
        task = replace(task, stage_period=window)
    if steps is None:
        steps_for_signal = 1 if is_held else exploration.steps_needed(window)
        steps = _usual_steps(task, window, scales, steps_for_signal)
    solver = Solver(steps=steps)
    _check_size(task, len(starts), length, steps)
    seconds = len(starts) * length * window
    task.budget.require(seconds, f"{len(starts)} episodes")
    task.budget.spend(seconds)

    signal = exploration.signal(len(starts), scales.amplitude, window, seed)
    offsets = exploration.offsets(window * solver.fractions(inward=True))
    law = _HeldInput(task, policy, starts) if is_held else _ContinuousInput(task, policy)

    def exploration_in(window_number: int) -> Tensor:
        """e at the solver's times in each step and at its end: (steps, times, episodes, m)."""
        start_time = torch.tensor([window_number * window], dtype=torch.float64)
        e = signal(start_time, offsets.flatten())[0].unflatten(0, offsets.shape)
        return e if sizes is None else e * sizes[:, None]

    def field(x: Tensor, drive: Tensor) -> Tensor:
        return plant(x, law.applied(x, drive))

    step_size = window / steps
    path = [task.admissible(starts)]
    at_step_starts = []
    at_step_ends = []
    for window_number in range(length):
        drives = law.drives(path[-1], exploration_in(window_number))
        for drives_of_step in drives:
            path.append(solver.step(field, path[-1], step_size, zip(drives_of_step)))
        at_step_starts.append(drives[:, 0])
        at_step_ends.append(drives[:, -1])

    # The input may jump at a sample, so both of its sides are kept. At an episode's first and last
    # sample, the one side stands for both.
    states = torch.stack(path)
    at_first_sample = at_step_starts[0][:1]
    at_last_sample = at_step_ends[-1][-1:]
    inputs_after = law.applied(states, torch.cat([*at_step_starts, at_last_sample]))
    inputs_before = law.applied(states, torch.cat([at_first_sample, *at_step_ends]))
    return _as_trajectories(task, states, inputs_after, inputs_before, step_size, steps)


# How a policy and an exploration become the plant's input.


class _ContinuousInput:
    """An input that follows the state at every instant, through the stages that have no memory.

    The solver is handed a table of drives for each window, which is known before the window is run.
    Here a drive is the exploration.
    """

    def __init__(self, task: ProblemTask, policy: Policy | None) -> None:
        self.task = task
        self.policy = policy

    def drives(self, x: Tensor, exploration: Tensor) -> Tensor:
        """The drives of a window that starts at x, shaped like its table of exploration."""
        return exploration

    def applied(self, x: Tensor, drive: Tensor) -> Tensor:
        """The input that reaches the plant at the state x."""
        return self.task.apply(_wanted_input(self.policy, x, drive), x)


class _HeldInput:
    """An input that is sampled at the start of each window, through all stages, and then held.

    Here a drive is that input itself. The stages' memory is carried from one window to the next.
    """

    def __init__(self, task: ProblemTask, policy: Policy | None, starts: Tensor) -> None:
        self.task = task
        self.policy = policy
        self.memory = task.first_memory(starts)
        self._is_first_sample = True

    def drives(self, x: Tensor, exploration: Tensor) -> Tensor:
        """The drives of a window that starts at x. Each call is one sample of the stages."""
        wanted = _wanted_input(self.policy, x, exploration[0, 0])
        if self._is_first_sample and self.task.stages_have_memory:
            self.memory = self._with_delays_filled(wanted, x)
        self._is_first_sample = False
        u, self.memory = self.task.apply_sample(wanted, x, self.memory)
        return u.expand_as(exploration)

    def _with_delays_filled(self, wanted: Tensor, x: Tensor) -> Tensor:
        """The memory from which the first sample's input depends on what is wanted.

        An episode may last just one sample, and an empty delay would keep all exploration from the
        plant. So the first sample is repeated, with the plant standing still, until it has come
        through. No delay is longer than the memory. Stages with no delay keep their empty memory.
        """
        memory = self.memory
        memory_if_idle = self.memory
        nothing_wanted = torch.zeros_like(wanted)
        for _ in range(memory.shape[-1] + 1):
            u, next_memory = self.task.apply_sample(wanted, x, memory)
            u_if_idle, memory_if_idle = self.task.apply_sample(nothing_wanted, x, memory_if_idle)
            input_responds = (u != u_if_idle).flatten(0, -2).any(0)
            if input_responds.all():
                return memory
            memory = next_memory
        return self.memory

    def applied(self, x: Tensor, drive: Tensor) -> Tensor:
        """The input that reaches the plant, whatever the state."""
        return drive


def _wanted_input(policy: Policy | None, x: Tensor, e: Tensor) -> Tensor:
    """The paper's u = mu + e, before any stage or limit."""
    if policy is None:
        return e
    return policy(x) + e


# The size of a simulation.


def _usual_steps(
    task: ProblemTask, window: float, scales: PlantScales, steps_for_signal: int
) -> int:
    """The steps in a window that are accurate, are stable, and resolve the exploration."""
    # The margin keeps rounding from giving the exact window a second panel.
    for_accuracy = math.ceil(window / exact_window(scales) - 1e-6)
    for_accuracy = min(for_accuracy, _MOST_PANELS_FOR_ACCURACY)
    for_stability = math.ceil(window * scales.speed)
    for_signal = math.ceil(steps_for_signal / _PANEL)
    steps = _PANEL * max(for_accuracy, for_stability, for_signal)
    if steps > MAX_STEPS_PER_WINDOW:
        key = "period" if task.period else "window"
        raise TrialFailed(key, "is far longer than the plant's fastest motion; shorten it")
    return steps


def _check_size(task: ProblemTask, n_episodes: int, length: int, steps: int) -> None:
    """Refuse episodes that would take too many steps or too much memory."""
    count("length", length)
    n_samples = count("length", length * steps, most=MAX_STEPS) + 1
    n_columns = task.n_states + 2 * task.n_inputs
    check_array_size(
        "episodes", n_episodes * n_samples * n_columns, "collect fewer or shorter episodes"
    )


# From episodes side by side to episodes end to end.


def _as_trajectories(
    task: ProblemTask,
    states: Tensor,
    inputs_after: Tensor,
    inputs_before: Tensor,
    step_size: float,
    steps: int,
) -> Trajectories:
    """Tables of (samples, episodes, ...) as trajectories, without the windows that escape."""
    n_samples, n_episodes, _ = states.shape
    sample_numbers = torch.arange(n_samples, device=states.device)[:, None].expand(-1, n_episodes)

    # A tensor on torch's "meta" device has a shape, but no values by which to choose rows.
    kept: Tensor | slice = slice(None)
    if not states.is_meta:
        kept = _before_escape(task, states, sample_numbers, steps).T.flatten()

    def end_to_end(table: Tensor) -> Tensor:
        return table.transpose(0, 1).flatten(0, 1)[kept]

    numbers = end_to_end(sample_numbers)
    times = numbers.double() * step_size
    labels = None if states.is_meta else (numbers == 0).cumsum(0)
    data = Trajectories(times, end_to_end(states), end_to_end(inputs_after), episodes=labels)
    data.inputs_before = end_to_end(inputs_before)
    data.steps_per_window = steps
    return data


def _before_escape(task: ProblemTask, states: Tensor, sample_numbers: Tensor, steps: int) -> Tensor:
    """Which samples, (samples, episodes), lie in whole windows before their episode escapes."""
    is_bounded = task.region.scaled_distance(states) < ESCAPE
    n_leading_bounded = is_bounded.long().cumprod(0).sum(0)
    n_whole_windows = (n_leading_bounded - 1) // steps
    kept = (sample_numbers <= n_whole_windows * steps) & (n_whole_windows > 0)
    if not kept.any():
        raise TrialFailed("window", "every episode escapes in its first window; shorten it")
    return kept
