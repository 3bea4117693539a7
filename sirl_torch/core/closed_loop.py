"""The plant under its actor and the exploration, (17), with the channels running beside it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sirl_torch._base.checks import as_tensor, shaped
from sirl_torch._base.errors import InputError
from sirl_torch._base.layers import has_spectral_norm, update_spectral_norms
from sirl_torch._base.modules import evaluating
from sirl_torch.core.channels import Channels, InputRule, channels_with_regressor
from sirl_torch.core.cost import Cost
from sirl_torch.core.plant import Plant
from sirl_torch.core.task import Task
from sirl_torch.core.weights import ActorCritic

# The slope of a signal that autograd cannot follow is a central difference over this many seconds.
_HALF_STEP = 1e-6


class ClosedLoop(nn.Module):
    """dy/dt for `torchdiffeq.odeint`, where y = [x, the channels' integrals] and W stands still.

        dx/dt = plant(x, u),  u = mu(x) + e(t)

    Integrate it over a window, and `residual` and `regressor` give that window's E and delta.
    As in any module, a child that is assigned is the one that runs.

    Args:
        networks: Their task gives the plant and the equation.
        exploration: A function from the time, a 0-d tensor, to (m,) or (..., m). None is no signal.
        regressor: Whether y also carries an integral for each weight, which `regressor` needs.
    """

    task: Task
    plant: Plant
    cost: Cost
    channels: Channels

    def __init__(
        self,
        networks: ActorCritic,
        exploration: Callable[[Tensor], Any] | None = None,
        *,
        regressor: bool = False,
    ) -> None:
        super().__init__()
        self._has_regressor = regressor
        self.networks = networks
        self.exploration = exploration

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "cost" and value is not self.cost:
            raise InputError("cost", "is the task's; assign networks for a task with that cost")
        super().__setattr__(name, value)
        if name == "networks":
            self.task = value.task
            # As children of this module, plant and cost have their parameters found by the adjoint.
            super().__setattr__("plant", self.task.simulator())
            super().__setattr__("cost", self.task.cost)
            self._make_channels()

    def add_module(self, name: str, module: nn.Module | None) -> None:
        """The same as assigning it."""
        setattr(self, name, module)

    def _make_channels(self) -> None:
        networks = self.networks
        self._layers = list(networks.modules())
        self._has_spectral_norm = has_spectral_norm(networks)
        if self._has_regressor:
            self.channels = channels_with_regressor(networks)
        else:
            self.channels = Channels(networks)

    def _follow_networks(self) -> None:
        """Take up what has changed inside the networks: a layer, a basis or a spectral norm."""
        if list(self.networks.modules()) != self._layers:
            self.networks.lay_out_weights()
            self._make_channels()
        if self._has_spectral_norm:
            update_spectral_norms(self.networks, only_in_training=True)

    def callback_step(self, t: Tensor, y: Tensor, step: Tensor) -> None:
        """torchdiffeq calls this before each step. It makes an adaptive step's size a constant.

        The first size is computed from dy/dt, so all later times would depend on the weights. The
        gradient would then be wrong wherever the exploration jumps, or is computed outside torch.
        """
        # Where t has a gradient, the user has asked for one in the times themselves.
        if step.requires_grad and not t.requires_grad:
            step.detach_()

    def start(self, x: Any) -> Tensor:
        """y at the states x, (..., n), with the integrals at zero."""
        x = as_tensor("x", x).to(self.task.dtype_and_device)
        shaped("x", x, *x.shape[:-1], self.task.n_states)
        self._follow_networks()
        return pad(x, (0, self.channels.size))

    def states(self, y: Tensor) -> Tensor:
        """The states that y holds."""
        return y[..., : self.task.n_states]

    def forward(self, t: Tensor, y: Tensor) -> Tensor:
        """dy/dt, at the weights that the modules hold."""
        self._follow_networks()
        x = y[..., : self.task.n_states]
        input_rule = self.input_rule(t, y)
        with evaluating(self.networks):
            instant = self.channels.at(x, self.networks.weights(), input_rule)
            return torch.cat([self.plant(x, instant.u), instant.integrands], -1)

    def input_rule(self, t: Tensor, y: Tensor) -> InputRule:
        """The map from x and mu to the applied input at the time t: u = mu + e(t)."""
        e = y.new_zeros(())
        if self.exploration is not None:
            e = _signal_at(self.exploration, t).to(y)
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
        self._follow_networks()
        with evaluating(self.networks):
            before, now = torch.broadcast_tensors(self.mark(y0), self.mark(y1))
            return self.channels.measure(now, before, self.networks.weights())


def _signal_at(exploration: Callable[[Tensor], Any], t: Tensor) -> Tensor:
    """e(t), with a gradient in the time if that has one."""
    try:
        return torch.as_tensor(exploration(t))
    except RuntimeError:
        # NumPy refuses a tensor that has a gradient. Any other fault shows again below.
        if not t.requires_grad:
            raise
    now = t.detach().double()
    times = (now - _HALF_STEP, now, now + _HALF_STEP)
    before, e, after = (torch.as_tensor(exploration(time)) for time in times)
    return e + (t - now) * (after - before) / (2 * _HALF_STEP)
