"""Gains and curvatures of functions at the origin."""

from collections.abc import Callable

import torch
from torch import Tensor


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
