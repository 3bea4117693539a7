"""The greedy input, found by trials on the plant.

The greedy input at a state is the one that minimises the Hamiltonian (8) of the present critic. In
the paper it is -R^-1 g' grad V / 2. Where g is unknown, or the Hamiltonian is no parabola in u, it
is found by running a short window under each of several inputs and comparing them. There are two
ways to choose those inputs:

- `search` tries a grid and refines it. It assumes nothing about the Hamiltonian's shape.
- `greedy_by_parabola` takes two trials for each input, and steps to the minimum of a parabola.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.algebra import least_squares, tiny
from sirl_torch._base.errors import TrialFailed
from sirl_torch.core.windows import Windows
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.collection import Policy, simulate
from sirl_torch.sources.probe import PlantScales
from sirl_torch.sources.signals import RandomSteps
from sirl_torch.sources.windows import collected_windows

# A search first tries these multiples of an input's size, to find the right valley.
_COARSE_GRID = (-2.0, -1.5, -1.0, -0.5, 0.5, 1.0, 1.5, 2.0)
# It then halves the grid's spacing this many times.
_HALVINGS = 4
# A search is accurate to this share of the size, which is the square of its last spacing.
RESOLUTION = 4.0 ** -(_HALVINGS + 1)
# A parabola is trusted for a step of up to this many times an input's size.
_LONGEST_STEP = 2


# A parabola through a few trials.


def parabola_minimum(slope: Tensor, curvature: Tensor) -> Tensor:
    """The step d that minimises slope'd + d'curvature d.

    It solves (curvature + curvature') d = -slope, and is always finite. An entry that singular or
    NaN data leave undetermined is zero, so a zero step alone does not show that an input is best.

    Args:
        slope: (..., m).
        curvature: (m, m) for all slopes, or (..., m, m) with one for each.

    Returns:
        (..., m).
    """
    hessian = curvature + curvature.mT
    if hessian.dim() == 2:
        slopes_as_columns = slope.reshape(-1, len(hessian)).T
        solution = least_squares(hessian, slopes_as_columns).T.reshape(slope.shape)
    else:
        solution = torch.linalg.solve_ex(hessian, slope).result
    return -solution.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)


class GreedyInput(NamedTuple):
    """The best input at each of N states, and by how much it beats the one that was applied."""

    inputs: Tensor  # This is (N, m), within the limits.
    advantage: Tensor  # This is (N,), integrated over a window, and never negative.


def greedy_by_parabola(
    task: ProblemTask,
    increase_under: Callable[[Tensor], Tensor],
    x: Tensor,
    u: Tensor,
    size: Tensor,
    *,
    window: float,
    probe_size: float,
) -> GreedyInput:
    """The greedy input, from a parabola through the Hamiltonian at u and at two trials an input.

    Args:
        task: It gives R and the limits.
        increase_under: From trial inputs, (2, m, N, m), to how much the Hamiltonian's integral
            over a window exceeds that under u, (2, m, N).
        x: (N, n): the states.
        u: (N, m): the inputs that were applied there.
        size: (N, m): the usual size of each input there.
        window: The seconds of each trial.
        probe_size: How far a trial lies from u, as a share of `size`.
    """
    up, down = _trial_offsets(task, u, probe_size * size)
    axes = torch.eye(task.n_inputs).to(u)[:, None]
    increases = increase_under(u + torch.stack([up * axes, down * axes]))

    # Along each input the increase is slope * d + curvature * d^2, so its secants are linear in d.
    secant_up, secant_down = increases.mT / torch.stack([up, down])
    measured_curvature = (secant_up - secant_down) / (up - down)
    slope = secant_up - measured_curvature * up

    # At a ridge of the value the parabola opens downward, and the cost alone bounds the step.
    of_cost = window * task.cost.R
    of_value = (measured_curvature - of_cost.diagonal()).clamp_min(0)
    curvature = of_cost + of_value.nan_to_num(nan=0.0, posinf=0.0).diag_embed()

    longest = _LONGEST_STEP * size
    free_step = parabola_minimum(slope, curvature).clamp(-longest, longest)
    best = task.constrain(u + free_step, x)

    step = best - u
    secant_to_best = slope + (curvature @ step[..., None])[..., 0]
    advantage = -(secant_to_best * step).sum(-1)
    return GreedyInput(best, advantage.clamp_min(0))


def _trial_offsets(task: ProblemTask, u: Tensor, distance: Tensor) -> tuple[Tensor, Tensor]:
    """Two offsets from u, about `distance` above and below it, that stay within the limits.

    Beside a limit, both go to the free side: one the whole way, and the other half as far.
    """
    up = task.clip(u + distance) - u
    down = task.clip(u - distance) - u
    at_upper_limit = up < distance / 2
    at_lower_limit = down > -distance / 2
    return torch.where(at_upper_limit, down / 2, up), torch.where(at_lower_limit, up / 2, down)


# A search that assumes no shape.


def search(score: Callable[[Tensor], Tensor], size: Tensor) -> Tensor:
    """For each of N states, the offset with the least score, within about twice `size`.

    It takes one input at a time: a coarse grid, then ever finer steps to both sides, and last the
    vertex of the parabola through the finest three.

    Args:
        score: From offsets, (N, m), to their scores, (N,).
        size: (N, m).

    Returns:
        (N, m).
    """
    best = _BestSoFar(score, torch.zeros_like(size))
    for axis in torch.eye(size.shape[1]).to(size):
        centre = best.offset
        for multiple in _COARSE_GRID:
            best.try_offset(centre + multiple * size * axis)

        spacing = size * axis / 2
        for _ in range(_HALVINGS):
            spacing = spacing / 2
            centre = best.offset
            at_centre = best.score
            below = best.try_offset(centre - spacing)
            above = best.try_offset(centre + spacing)

        best.try_offset(centre + _vertex(below, at_centre, above)[:, None] * spacing)
    return best.offset


class _BestSoFar:
    """For each state, the best `offset` that has been tried, (N, m), and its `score`, (N,)."""

    def __init__(self, score_of: Callable[[Tensor], Tensor], first: Tensor) -> None:
        self._score_of = score_of
        self.offset = first
        self.score = score_of(first)

    def try_offset(self, offset: Tensor) -> Tensor:
        """The score of `offset`, which is kept for the states where it is the best so far."""
        score = self._score_of(offset)
        is_better = score < self.score
        self.offset = torch.where(is_better[:, None], offset, self.offset)
        self.score = self.score.fmin(score)
        return score


def _vertex(below: Tensor, at_centre: Tensor, above: Tensor) -> Tensor:
    """Where in [-1, 1] the parabola through scores at -1, 0 and 1 is least.

    One that opens downward is least at the end with the lower score.
    """
    second_difference = below + above - 2 * at_centre
    vertex = (below - above) / (2 * second_difference).clamp_min(tiny(at_centre))
    return vertex.nan_to_num().clamp(-1, 1)


# The trials themselves.


class Trials:
    """Short windows from the same states, each under the policy plus an offset of the caller's.

    Every `run` spends N windows from the task's budget. A user's stages do not act, since a trial
    must set its input exactly.

    Args:
        task: Its plant is run.
        critic: V, by which the trials are compared.
        policy: The offsets are added to its output, once that is within the limits.
        x: (N, n): where every trial starts.
        scales: The plant's.
        window: The seconds of each trial.

    Attributes:
        latest: The trajectories of the latest run.
    """

    def __init__(
        self,
        task: ProblemTask,
        critic: Policy,
        policy: Policy,
        x: Tensor,
        scales: PlantScales,
        window: float,
    ) -> None:
        self.task = task
        self.critic = critic
        self.policy = policy
        self.x = x
        self.scales = scales
        self.window = window
        self.equation = task.equation

    @staticmethod
    def count(n_inputs: int) -> int:
        """The most windows that one state takes: those of `greedy`, and two runs after it."""
        for_each_input = len(_COARSE_GRID) + 2 * _HALVINGS + 1
        of_search = 1 + n_inputs * for_each_input
        return of_search + 2

    def run(self, offset: Tensor) -> Windows:
        """One window from each state, under the policy plus `offset`, (N, m)."""

        def offset_policy(x: Tensor) -> Tensor:
            return self.task.constrain(self.policy(x), x) + offset

        no_exploration = RandomSteps(amplitude=0)
        # A period may be long, and any other window is short enough for Simpson's rule.
        steps = None if self.task.period else 2
        self.latest = simulate(
            self.task,
            self.x,
            offset_policy,
            no_exploration,
            self.scales,
            window=self.window,
            steps=steps,
        )
        windows = collected_windows(self.latest)
        if windows.size < len(self.x):
            raise TrialFailed("plant", "escapes at once under a large input; give input_limits")
        return windows

    def hamiltonian(self, windows: Windows) -> Tensor:
        """The integral of the critic's Hamiltonian over each window, (N,)."""
        return self.equation.hamiltonian(self.critic, windows, self.task.discount)

    def greedy(self, size: Tensor) -> Tensor:
        """The offsets, (N, m), that lead to the greedy inputs within the limits.

        The search spans twice `size`, or twice the policy's own input where that is larger.
        """

        def hamiltonian_under(offset: Tensor) -> Tensor:
            return self.hamiltonian(self.run(offset))

        mu = self.task.constrain(self.policy(self.x), self.x)
        best = search(hamiltonian_under, size.maximum(mu.abs()))
        return self.task.constrain(mu + best, self.x) - mu
