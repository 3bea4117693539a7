"""The best input state by state, found by trials, for problems with no closed form for it."""

from collections.abc import Callable

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny
from sirl_torch._base.errors import TrialFailed
from sirl_torch.core.windows import Windows
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.collection import Policy, simulate
from sirl_torch.sources.probe import PlantScales
from sirl_torch.sources.signals import RandomSteps
from sirl_torch.sources.windows import collected_windows

_WIDE, _ZOOMS = (-2.0, -1.5, -1.0, -0.5, 0.5, 1.0, 1.5, 2.0), 4
RESOLUTION = 4.0 ** -(_ZOOMS + 1)  # of the last parabola, as a share of the size


def search(score: Callable[[Tensor], Tensor], size: Tensor) -> Tensor:
    """For each row, the e within about twice `size`, (N, m), with the least score, (N,).

    One input at a time: a coarse grid, which finds the right valley, then halving steps and a
    parabola.
    """
    best = torch.zeros_like(size)
    least = score(best)

    def better(trial: Tensor) -> Tensor:
        nonlocal best, least
        found = score(trial)
        best, least = torch.where((found < least)[:, None], trial, best), least.fmin(found)
        return found

    for axis in torch.eye(size.shape[1]).to(size):
        centre = best
        for step in _WIDE:
            better(centre + step * size * axis)
        for zoom in range(_ZOOMS):
            centre, middle, change = best, least, size * axis / 2 ** (zoom + 2)
            below, above = better(centre - change), better(centre + change)
        vertex = (below - above) / (2 * (below + above - 2 * middle)).clamp_min(tiny(size))
        better(centre + vertex.nan_to_num().clamp(-1, 1)[:, None] * change)
    return best


class Trials:
    """Short windows from the states x, under the policy plus an offset for each state."""

    def __init__(
        self,
        task: ProblemTask,
        critic: Policy,
        policy: Policy,
        x: Tensor,
        scales: PlantScales,
        window: float,
    ) -> None:
        self.task, self.critic, self.policy = task, critic, policy
        self.x, self.scales, self.window = x, scales, window
        self.equation = task.equation

    @staticmethod
    def count(n_inputs: int) -> int:
        """The most windows that one state takes."""
        return 3 + n_inputs * (len(_WIDE) + 2 * _ZOOMS + 1)

    def run(self, offset: Tensor) -> Windows:
        def acting(x: Tensor) -> Tensor:
            return self.task.constrain(self.policy(x), x) + offset

        # A period may be long, and any other window is short enough for Simpson's rule.
        calm, steps = RandomSteps(amplitude=0), None if self.task.period else 2
        self.latest = simulate(
            self.task, self.x, acting, calm, self.scales, window=self.window, steps=steps
        )
        windows = collected_windows(self.latest)
        if windows.size < len(self.x):
            raise TrialFailed("plant", "escapes at once under a large input; give input_limits")
        return windows

    def hamiltonian(self, windows: Windows) -> Tensor:
        """Its integral over each window."""
        return self.equation.hamiltonian(self.critic, windows, self.task.discount)

    def greedy(self, size: Tensor) -> Tensor:
        """The offsets that are best by the critic, within the limits."""
        mu = self.task.constrain(self.policy(self.x), self.x)
        best = search(lambda offset: self.hamiltonian(self.run(offset)), size.maximum(mu.abs()))
        return self.task.constrain(mu + best, self.x) - mu

    def measured(self, best: Tensor, exploration: Tensor) -> Windows:
        """Windows that explore around the offsets `best`, with the advantage that was measured."""
        mu = self.task.constrain(self.policy(self.x), self.x) + best
        blocked = (self.task.constrain(mu + exploration, self.x) - mu).abs() < exploration.abs() / 4
        calm, explored = self.run(best), self.run(best + exploration * (1 - 2 * blocked))
        usual = self.task.cost.input_cost(explored.inputs - calm.inputs)
        usual = self.equation.integral(usual, explored, self.task.discount)
        advantage = (self.hamiltonian(explored) - self.hamiltonian(calm)).clamp_min(0)
        return explored._replace(
            input_curvature=(advantage / usual.clamp_min(tiny(usual))).nan_to_num()
        )
