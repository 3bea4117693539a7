"""The linear gain of an actor and the quadratic form of a critic, at the origin.

Both are found by autograd. Each function gives the network one copy of the origin for each row of
its result, and differentiates entry i of copy i. So one backward pass gives all the rows.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from sirl_torch._base.inference import outside_inference_mode


@outside_inference_mode()
def gain_at_origin(actor: Callable[[Tensor], Tensor], origin: Tensor) -> Tensor:
    """K, (m, n), such that mu(x) is -K x near the `origin`, (n,)."""
    with torch.enable_grad():
        n_inputs = actor(origin[None]).shape[-1]
        copies = origin.expand(n_inputs, -1).clone().requires_grad_()
        (jacobian,) = torch.autograd.grad(actor(copies).diagonal().sum(), copies)
        return -jacobian


@outside_inference_mode()
def curvature_at_origin(critic: Callable[[Tensor], Tensor], origin: Tensor) -> Tensor:
    """P, (n, n), such that V(x) is x'Px near the `origin`, (n,)."""
    with torch.enable_grad():
        copies = origin.expand(len(origin), -1).clone().requires_grad_()
        (gradient,) = torch.autograd.grad(critic(copies).sum(), copies, create_graph=True)
        if not gradient.requires_grad:
            # The gradient is constant, so the critic is linear.
            return torch.zeros_like(gradient)
        (hessian,) = torch.autograd.grad(gradient.diagonal().sum(), copies, materialize_grads=True)
    # P is half of the Hessian. Averaging with the transpose makes it exactly symmetric.
    return (hessian + hessian.T) / 4
