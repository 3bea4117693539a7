"""The fit of the parameters of a user's module, whatever their sizes.

A capacitance of 1e-4 may stand beside a resistance of 20. So L-BFGS does not move the parameters
themselves. It moves each in its own unit: the change that alters the errors by their usual size.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from sirl_torch._base.algebra import rms
from sirl_torch._base.layers import update_spectral_norms
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.identification.ode.collocation import Steps, Whitening

# This many random sums give a parameter's unit to about a fifth, which is ample for a scaling.
_RANDOM_SUMS = 12


@torch.no_grad()
def fit_parameters(
    model: nn.Module, steps: Steps, mask: Tensor, iterations: int, negligible_error: float
) -> None:
    """One pass, in place: measure the noise, and minimise the whitened residuals by L-BFGS.

    `mask`, (N, 1), is 1 for the steps that count. `ModuleFit` describes the last two arguments.
    """
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    if not parameters:
        return
    residuals_so_far = steps.residuals(model)
    whitenings = [
        Whitening.of(steps, residuals_so_far[:, state], negligible_error * usual_rate)
        for state, usual_rate in enumerate(steps.usual_rate.tolist())
    ]

    def errors() -> Tensor:
        update_spectral_norms(model)
        residuals_by_state = steps.residuals(model).split(1, -1)
        pairs = zip(whitenings, residuals_by_state, strict=True)
        return torch.cat([mask * whiten(residuals) for whiten, residuals in pairs])

    _minimise(errors, parameters, iterations)
    update_spectral_norms(model)


def _minimise(errors: Callable[[], Tensor], parameters: Sequence[Tensor], iterations: int) -> None:
    """Set the parameters to those with the least mean squared error that L-BFGS finds."""
    start = parameters_to_vector(parameters)
    units = _units(errors, parameters)
    change = torch.zeros_like(start, requires_grad=True)
    best = start
    least_loss = math.inf

    def loss_and_gradient() -> Tensor:
        nonlocal best, least_loss
        trial = start + units * change.detach()
        _assign(parameters, trial)
        loss = errors().square().mean()
        change.grad = units * _gradient(loss, parameters)
        if loss < least_loss:
            best = trial
            least_loss = loss.item()
        return loss.detach()

    # L-BFGS enables gradients while it calls the loss.
    optimizer = torch.optim.LBFGS([change], max_iter=iterations, line_search_fn="strong_wolfe")
    optimizer.step(loss_and_gradient)
    # A trial may leave the model's domain, and the line search does not recover from NaN.
    _assign(parameters, best)


@torch.enable_grad()
def _units(errors: Callable[[], Tensor], parameters: Sequence[Tensor]) -> Tensor:
    """For each number of the parameters, the change that alters the errors by 1 in the mean square.

    That is one over the size of its column of the Jacobian. The gradient of a sum of the errors
    with random signs has that size, so a few backward passes give all columns at once.
    """
    present = errors()
    generator = stream(0, "parameter units")
    gradients = []
    for _ in range(_RANDOM_SUMS):
        signs = uniform(generator, *present.shape).sign().to(present)
        gradients.append(_gradient((signs * present).sum(), parameters))
    effects = rms(torch.stack(gradients), 0) / math.sqrt(present.numel())
    # A parameter that has no effect yet, as behind a layer of zeros, keeps its own unit.
    return torch.where(effects > 0, 1 / effects, 1.0)


def _gradient(value: Tensor, parameters: Sequence[Tensor]) -> Tensor:
    """The gradient as one vector. It is zero for a parameter that the module does not use."""
    if not value.requires_grad:
        return torch.zeros_like(parameters_to_vector(parameters))
    gradients = torch.autograd.grad(value, parameters, retain_graph=True, materialize_grads=True)
    return torch.cat([gradient.reshape(-1) for gradient in gradients])


@torch.no_grad()
def _assign(parameters: Sequence[Tensor], vector: Tensor) -> None:
    parts = vector.split([parameter.numel() for parameter in parameters])
    for parameter, part in zip(parameters, parts, strict=True):
        parameter.copy_(part.view_as(parameter))
