"""A linear model of the plant in continuous time."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.algebra import as_array, rms
from sirl_torch.control.linear.predictor import Predictor, held_step
from sirl_torch.control.linear.riccati import LQWeights
from sirl_torch.core.windows import Windows

# Simulated windows count as accurate to this power of the machine epsilon: 9e-8 in float64.
_ACCURACY_EXPONENT = 0.45


@dataclass(frozen=True)
class LinearModel:
    """The model dx/dt = A x + B u of a plant near the origin."""

    A: Tensor  # (n, n)
    B: Tensor  # (n, m)

    def held(self, period: float) -> Predictor:
        """The exact map over one period of held input."""
        F, G = held_step(as_array(self.A), as_array(self.B), period)
        return Predictor.of_states(F, G, period)

    def sampled(self, period: float) -> Predictor:
        """The map from sample to sample, for a model that was fitted by the trapezoid rule.

        It solves (x+ - x) / period = A (x + x+) / 2 + B u for x+, which undoes that rule's error.
        """
        A = period * as_array(self.A)
        B = period * as_array(self.B)
        identity = np.eye(len(A))
        inverse = np.linalg.pinv(identity - A / 2)
        return Predictor.of_states(inverse @ (identity + A / 2), inverse @ B, period)

    def explains(self, windows: Windows, scale: Tensor) -> bool:
        """Whether the model gives the change in x over simulated windows, to their accuracy.

        The states are compared in units of `scale`, (n,).
        """
        change = (windows.difference.unsqueeze(-1) * windows.states).sum(-2) / scale
        mean_state = windows.mean(windows.states)
        mean_input = windows.mean(windows.inputs)
        mean_velocity = mean_state @ self.A.T + mean_input @ self.B.T
        duration = windows.quadrature.sum(-1, keepdim=True)
        error = change - mean_velocity * duration / scale
        tolerance = torch.finfo(error.dtype).eps ** _ACCURACY_EXPONENT
        return bool(rms(error) <= tolerance * rms(change))

    def lqr(self, weights: LQWeights) -> tuple[Tensor, Tensor] | None:
        """P and K for this cost, or None if there is no stabilising solution."""
        return weights.lqr(self.A, self.B)
