"""The plant under its actor and the exploration, (17), with the channels running beside it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sirl_torch._base.checks import as_tensor, shaped
from sirl_torch._base.errors import InputError
from sirl_torch._base.modules import evaluating
from sirl_torch.core.channels import Channels, InputRule, channels_with_regressor
from sirl_torch.core.weights import ActorCritic


class ClosedLoop(nn.Module):
    """dy/dt for `torchdiffeq.odeint`, where y = [x, the channels' integrals] and W stands still.

        dx/dt = plant(x, u),  u = mu(x) + e(t)

    Integrate it over a window, and `residual` and `regressor` give that window's E and delta.

    Args:
        networks: Their task gives the plant and the equation.
        exploration: A function from the time, a 0-d tensor, to (m,) or (..., m). None is no signal.
        regressor: Whether y also carries an integral for each weight, which `regressor` needs.
    """

    def __init__(
        self,
        networks: ActorCritic,
        exploration: Callable[[Tensor], Any] | None = None,
        *,
        regressor: bool = False,
    ) -> None:
        super().__init__()
        self.task = networks.task
        self.networks = networks
        # As children of this module, plant and cost have their parameters found by the adjoint.
        self.plant = self.task.simulator()
        self.cost = self.task.cost
        self.exploration = exploration
        self.channels = channels_with_regressor(networks) if regressor else Channels(networks)

    def start(self, x: Any) -> Tensor:
        """y at the states x, (..., n), with the integrals at zero."""
        x = as_tensor("x", x).to(self.task.dtype_and_device)
        shaped("x", x, *x.shape[:-1], self.task.n_states)
        return pad(x, (0, self.channels.size))

    def states(self, y: Tensor) -> Tensor:
        """The states that y holds."""
        return y[..., : self.task.n_states]

    def forward(self, t: Tensor, y: Tensor) -> Tensor:
        """dy/dt, at the weights that the modules hold."""
        x = y[..., : self.task.n_states]
        input_rule = self.input_rule(t, y)
        with evaluating(self.networks):
            instant = self.channels.at(x, self.networks.weights(), input_rule)
            return torch.cat([self.plant(x, instant.u), instant.integrands], -1)

    def input_rule(self, t: Tensor, y: Tensor) -> InputRule:
        """The map from x and mu to the applied input at the time t: u = mu + e(t)."""
        e = y.new_zeros(())
        if self.exploration is not None:
            e = torch.as_tensor(self.exploration(t)).to(y)
        if e.ndim > 0 and e.shape[-1] not in (1, self.task.n_inputs):
            raise InputError("exploration", f"must give {self.task.n_inputs} numbers for each time")
        return lambda x, mu: self.task.apply(mu + e, x)

    def mark(self, y: Tensor) -> Tensor:
        """What must be remembered of y to measure a window that starts or ends there."""
        n_states = self.task.n_states
        x = y.narrow(-1, 0, n_states)
        integrals = y.narrow(-1, n_states, self.channels.size)
        return self.channels.mark(self.channels.state_terms(x), integrals)

    def residual(self, y0: Tensor, y1: Tensor) -> Tensor:
        """E, (...), from y0 to the later y1 of one path. Several critics give it a last axis."""
        error, _ = self._measure(y0, y1)
        return error.squeeze(-1)

    def regressor(self, y0: Tensor, y1: Tensor) -> Tensor:
        """The paper's delta, (..., N): the gradient of E in the weights, on a fixed path."""
        if not self.channels.gives_regressor:
            raise InputError("regressor", "needs its integrals; give ClosedLoop regressor=True")
        _, delta = self._measure(y0, y1)
        return delta.unflatten(-1, (self.networks.n_critics, -1)).squeeze(-2)

    def _measure(self, y0: Tensor, y1: Tensor) -> tuple[Tensor, Tensor]:
        with evaluating(self.networks):
            before, now = torch.broadcast_tensors(self.mark(y0), self.mark(y1))
            return self.channels.measure(now, before, self.networks.weights())
