"""Learned networks in the plant's own coordinates."""

import torch
from torch import Tensor, nn

from sirl_torch._base.derivatives import curvature_at_origin
from sirl_torch._control.safety_filter import SafetyFilter
from sirl_torch._networks.arrays import AcceptsArrays
from sirl_torch._problems.problem import Problem


class Shifted(AcceptsArrays):
    """A critic, or the worst disturbance, at x - set_point."""

    set_point: Tensor

    def __init__(self, network: nn.Module, set_point: Tensor) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("set_point", set_point)

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x - self.set_point)


class Controller(AcceptsArrays):
    """u = clip(trim + mu(x - set_point)), through any safety filter: (..., n) to (..., m)."""

    set_point: Tensor
    trim: Tensor
    limits: Tensor | None

    def __init__(
        self,
        network: nn.Module,
        set_point: Tensor,
        trim: Tensor,
        limits: Tensor | None,
        shield: SafetyFilter | None = None,
    ) -> None:
        super().__init__()
        self.network, self.shield = network, shield
        self.register_buffer("set_point", set_point)
        self.register_buffer("trim", trim)
        self.register_buffer("limits", limits)

    @classmethod
    def of(cls, network: nn.Module, problem: Problem) -> "Controller":
        """`network` gives the inputs that are not disturbances."""
        m, limits = problem.n_controls, problem.input_limits
        free = limits is None or (not limits.is_meta and bool(limits[:m].isinf().all()))
        limits = None if limits is None or free else limits[:m]
        return cls(network, problem.set_point, problem.trim[:m], limits, problem.shield)

    def forward(self, x: Tensor) -> Tensor:
        x = x - self.set_point
        u = self.limited(self.trim + self.network(x))
        return u if self.shield is None else self.limited(self.trim + self.shield(x, u - self.trim))

    def limited(self, u: Tensor) -> Tensor:
        return u if self.limits is None else torch.clamp(u, self.limits[:, 0], self.limits[:, 1])


def bare(module: nn.Module) -> nn.Module:
    """The network that acts on deviations from the set point."""
    return module.network if isinstance(module, Controller | Shifted) else module


def local_cost(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """Q, R and N of the cost near the set point."""
    cost, origin = problem.cost, 0 * problem.set_point
    Q = curvature_at_origin(cost.state_cost, origin)
    steps = (1e-4 * problem.region.shifted(-problem.set_point).scale).diag()
    N = (cost.slope(steps) - cost.slope(-steps)) / (4 * steps.sum(1, keepdim=True))
    return Q, cost.curvature, N
