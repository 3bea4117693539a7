"""A linear model in continuous time."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.algebra import as_array, rms
from sirl_torch.control.linear.predictor import Predictor, held_step
from sirl_torch.control.linear.riccati import LQWeights
from sirl_torch.core.windows import Windows


@dataclass(frozen=True)
class LinearModel:
    """dx/dt = A x + B u near the origin."""

    A: Tensor
    B: Tensor

    def held(self, period: float) -> Predictor:
        """The map over one period of held input."""
        return Predictor.of_states(*held_step(as_array(self.A), as_array(self.B), period), period)

    def sampled(self, period: float) -> Predictor:
        """The map from sample to sample, for a model that was fitted at their midpoints."""
        A, B = (period * as_array(part) for part in (self.A, self.B))
        inverse = np.linalg.pinv(np.eye(len(A)) - A / 2)
        return Predictor.of_states(inverse @ (np.eye(len(A)) + A / 2), inverse @ B, period)

    def explains(self, windows: Windows, scale: Tensor) -> bool:
        """Whether it gives the change over each simulated window, to within their accuracy."""
        change = (windows.difference.unsqueeze(-1) * windows.states).sum(-2) / scale
        rates = windows.mean(windows.states) @ self.A.T + windows.mean(windows.inputs) @ self.B.T
        missed = change - rates * windows.quadrature.sum(-1, keepdim=True) / scale
        return bool(rms(missed) <= torch.finfo(missed.dtype).eps ** 0.45 * rms(change))

    def lqr(self, weights: LQWeights) -> tuple[Tensor, Tensor] | None:
        """(P, K) for this cost."""
        return weights.lqr(self.A, self.B)
