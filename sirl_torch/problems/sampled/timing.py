"""The Bellman equation over one period of held input."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sirl_torch._base.algebra import least_squares
from sirl_torch.core.equation import Function
from sirl_torch.core.regressor import Offset, Residual
from sirl_torch.core.windows import Windows


@dataclass(frozen=True)
class Held:
    """It reads the state at the start of a window, and holds its input to the end.

    A window is then one period, and every term is discounted to the window's start.
    """

    period: float

    def read(self, samples: Tensor) -> Tensor:
        return samples[..., :1, :]

    def value_change(self, critic: Function, windows: Windows, discount: float) -> Tensor:
        ends = (windows.difference * self._fading(windows, discount))[..., [0, -1]]
        return (ends * critic(windows.states[..., [0, -1], :])).sum(-1)

    def integral(self, rates: Tensor, windows: Windows, discount: float) -> Tensor:
        return windows.integrate(rates * self._fading(windows, discount))

    def _fading(self, windows: Windows, discount: float) -> Tensor:
        x = windows.states
        elapsed = torch.linspace(0, self.period, x.shape[-2], dtype=x.dtype, device=x.device)
        return torch.exp(-discount * elapsed)


class HeldResidual(Residual):
    """For inputs that are held. E is linear in the hold's curvature, which each call fits."""

    def error(self, weights: Tensor, discount: float, offset: Offset = 0.0) -> Tensor:
        self.equation = self.model.equation
        error, terms = super().error(weights, discount, offset), self._terms(weights, discount)
        return error - terms @ least_squares(terms.detach(), error.detach())

    def linearise(
        self, weights: Tensor, discount: float, offset: Offset = 0.0
    ) -> tuple[Tensor, Tensor]:
        self.equation, terms = self.model.equation, self._terms(weights, discount)
        error, regressor = super().linearise(weights, discount, offset)
        # Fitting the curvature together with the step makes that step one of policy iteration.
        columns = torch.cat([terms, regressor], -1) if self.model.linear else terms
        m = self.model.task.n_inputs
        fitted = least_squares(columns, error)[: terms.shape[1]].view(-1, m, m).squeeze(0)
        # A positive critic can only add to the curvature.
        levels, axes = torch.linalg.eigh((fitted + fitted.mT).nan_to_num() / 2)
        curvature = axes * levels.clamp_min(0).unsqueeze(-2) @ axes.mT
        advantage = replace(self.equation.advantage, hold_curvature=curvature)
        self.equation = replace(self.equation, advantage=advantage)
        both = torch.column_stack(super().linearise(weights, discount, offset))
        both = both - terms @ least_squares(terms, both)
        return both[:, 0], both[:, 1:]

    def _terms(self, weights: Tensor, discount: float) -> Tensor:
        """What multiplies each entry of each player's curvature in -E."""
        task, windows, timing = self.model.task, self.windows, self.equation.timing
        x, u = timing.read(windows.states), timing.read(windows.inputs)
        nu = self.model.policy(weights, x)
        applied, limited = u - nu, task.constrain(nu, x) - nu
        terms = (applied.mT * applied - limited.mT * limited).flatten(1)
        terms = terms * timing.integral(x.new_ones(()), windows, discount)[:, None]
        return (
            torch.einsum("ij,nf->nijf", torch.eye(task.n_players).to(x), terms)
            .flatten(0, 1)
            .flatten(1)
        )
