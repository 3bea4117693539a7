"""The targets of fitted value iteration, from trials on a plant that can restart."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sirl_torch.core.equation import BellmanEquation
from sirl_torch.core.windows import Windows
from sirl_torch.sources.collection import Policy
from sirl_torch.sources.simulator import Simulator

_PROBE = 0.2  # of an input's size: wide enough to look across a kink of the value
# Of a measured advantage. Noise in the critic's slope always looks like one, and the whole of it
# would put the value a tenth too low. At the optimum it is zero, so the fixed point stays.
_BELIEVED = 0.6


@dataclass(frozen=True)
class Backup:
    """One step of dynamic programming, over windows in which the input is held."""

    source: Simulator
    equation: BellmanEquation
    critic: Policy
    discount: float

    def greedy(self, windows: Windows, size: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """The best input at each window's start, and the Bellman residual E of the window.

        Two more trials for each input give a parabola through the Hamiltonian. Its minimum within
        the limits is the best input, and its depth is the advantage of the one that was applied.
        """
        task, x, u = self.source.task, windows.states[:, 0], windows.inputs[:, 0]
        window, probe = float(windows.quadrature[0].sum()), _PROBE * size
        # Beside a limit, both trials go to the free side.
        up, down = task.clip(u + probe) - u, task.clip(u - probe) - u
        high, low = up < probe / 2, down > -probe / 2
        up, down = torch.where(high, down / 2, up), torch.where(low, up / 2, down)
        axes = torch.eye(task.n_inputs).to(u)[:, None]
        trials = u + torch.stack([up * axes, down * axes])
        tried = self.source.held(x.expand(*trials.shape[:-1], -1), trials, window, steps)
        start = self.critic(x)

        def critic(ends: Tensor) -> Tensor:  # all trials share the value at their start
            return torch.stack(torch.broadcast_tensors(start, self.critic(ends[..., 1, :])), -1)

        applied, others = (
            self.equation.hamiltonian(critic, w, self.discount) for w in (windows, tried)
        )
        rises = (others - applied).mT / torch.stack([up, down])
        # At a ridge of the value the parabola opens downward, and the cost alone bounds the step.
        R = window * task.cost.R
        curvature = (rises[0] - rises[1]) / (up - down)
        slope = rises[0] - curvature * up
        M = R + (curvature - R.diagonal()).clamp_min(0).nan_to_num(0.0, 0.0).diag_embed()
        step = -torch.linalg.solve(2 * M, slope).nan_to_num(0.0, 0.0, 0.0)
        best = task.constrain(u + step.clamp(-2 * size, 2 * size), x)
        step = best - u
        advantage = -((slope + (M @ step[..., None])[..., 0]) * step).sum(-1)
        return best, applied - _BELIEVED * advantage.clamp_min(0)

    def returns(self, starts: Tensor, residuals: Tensor, window: float, trace: float) -> Tensor:
        """Lambda-returns at the windows' starts, (windows, paths): V and the residuals ahead."""
        fading, ahead, sums = trace * math.exp(-self.discount * window), 0 * residuals[0], []
        for residual in residuals.flip(0):
            ahead = residual + fading * ahead
            sums.append(ahead)
        return (self.critic(starts) + torch.stack(sums[::-1])).clamp_min(0)
