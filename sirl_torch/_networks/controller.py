"""Learned networks in the plant's own coordinates."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from sirl_torch._networks.lenient import Lenient
from sirl_torch._networks.shield import Shield
from sirl_torch._problems.problem import Problem


class Shifted(Lenient):
    """A critic, or the worst disturbance, at x - set_point."""

    set_point: Tensor

    def __init__(self, network: nn.Module, set_point: Tensor) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("set_point", set_point)

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x - self.set_point)


class Controller(Lenient):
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
        shield: Shield | None = None,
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


def gain_at_origin(actor: Callable[[Tensor], Tensor], origin: Tensor) -> Tensor:
    """K, (m, n), such that mu(x) is -K x near the origin."""
    with torch.enable_grad():
        m = actor(origin[None]).shape[-1]
        x = origin.expand(m, -1).clone().requires_grad_()
        return -torch.autograd.grad(actor(x).diagonal().sum(), x)[0]


def curvature_at_origin(critic: Callable[[Tensor], Tensor], origin: Tensor) -> Tensor:
    """P, (n, n), such that V(x) is x'Px near the origin."""
    with torch.enable_grad():
        x = origin.expand(len(origin), -1).clone().requires_grad_()
        (slope,) = torch.autograd.grad(critic(x).sum(), x, create_graph=True)
        if not slope.requires_grad:
            return torch.zeros_like(slope)
        (hessian,) = torch.autograd.grad(slope.diagonal().sum(), x, materialize_grads=True)
    return (hessian + hessian.T) / 4


def local_cost(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """Q, R and N of the cost near the set point."""
    cost, origin = problem.cost, 0 * problem.set_point
    Q = curvature_at_origin(cost.state_cost, origin)
    steps = (1e-4 * problem.region.shifted(-problem.set_point).scale).diag()
    N = (cost.slope(steps) - cost.slope(-steps)) / (4 * steps.sum(1, keepdim=True))
    return Q, cost.curvature, N
