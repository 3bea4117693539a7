"""The targets of fitted value iteration, from trials on a plant that can restart."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sirl_torch.core.equation import BellmanEquation
from sirl_torch.core.windows import Windows
from sirl_torch.sources.collection import Policy
from sirl_torch.sources.greedy import greedy_by_parabola
from sirl_torch.sources.simulator import Simulator


@dataclass(frozen=True)
class BellmanBackup:
    """One step of dynamic programming, over windows in which the input is held.

    Attributes:
        source: It runs the trials.
        equation: That of an input which is held for a window.
        critic: The present V, from (..., n) to (...).
        discount: In 1/s.
        probe_size: How far a trial's input lies from the applied one, as a share of the input's
            size. It is wide enough to look across a kink of the value.
        advantage_share: Noise in the critic's gradient makes every input look improvable, which
            biases the value about 10 % low. So only this share of the measured advantage is
            subtracted. At the optimum the advantage is zero, so the fixed point stays.
    """

    source: Simulator
    equation: BellmanEquation
    critic: Policy
    discount: float
    probe_size: float = 0.2
    advantage_share: float = 0.6

    def greedy(self, windows: Windows, size: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """The greedy input at each window's start, and the window's Bellman error.

        They are (n_windows, m) and (n_windows,). The error is the Hamiltonian's integral less
        `advantage_share` times the advantage of the input that was applied, so only that share of
        the advantage is subtracted. It spends two more windows for each input.

        Args:
            windows: They are of equal length, and each ran under a held input.
            size: (n_windows, m): the usual size of each input there.
            steps: Of the solver, in a trial.
        """
        x = windows.states[:, 0]
        u = windows.inputs[:, 0]
        window = float(windows.quadrature[0].sum())
        value_at_start = self.critic(x)

        def values_at_ends(ends: Tensor) -> Tensor:
            """V at a window's two ends, (..., n_windows, 2, n). All trials share the start."""
            value_at_end = self.critic(ends[..., 1, :])
            return torch.stack(torch.broadcast_tensors(value_at_start, value_at_end), -1)

        hamiltonian = self.equation.hamiltonian(values_at_ends, windows, self.discount)

        def increase_under(inputs: Tensor) -> Tensor:
            starts = x.expand(*inputs.shape[:-1], -1)
            trials = self.source.held(starts, inputs, window, steps)
            return self.equation.hamiltonian(values_at_ends, trials, self.discount) - hamiltonian

        best = greedy_by_parabola(
            self.source.task, increase_under, x, u, size, window=window, probe_size=self.probe_size
        )
        return best.inputs, hamiltonian - self.advantage_share * best.advantage

    def lambda_returns(
        self, starts: Tensor, residuals: Tensor, window: float, trace: float
    ) -> Tensor:
        """The lambda-returns, (windows, paths), which are the critic's targets along paths.

        The return at the start of window k is V(x_k) plus the sum over j >= 0 of
        (lambda exp(-gamma T))^j E_(k+j), and is never negative.

        Args:
            starts: (windows, paths, n): the first state of each window.
            residuals: (windows, paths): the Bellman error E of each.
            window: T, in seconds.
            trace: lambda.
        """
        decay = trace * math.exp(-self.discount * window)
        errors_ahead = torch.zeros_like(residuals[0])
        from_last_to_first = []
        for residual in residuals.flip(0):
            errors_ahead = residual + decay * errors_ahead
            from_last_to_first.append(errors_ahead)
        corrections = torch.stack(from_last_to_first).flip(0)
        return (self.critic(starts) + corrections).clamp_min(0)
