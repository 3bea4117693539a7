"""What the compared methods read of the plant, and the policy that g gives them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sirl_torch._base.algebra import least_squares
from sirl_torch._base.errors import InputError
from sirl_torch.core.bases import Basis
from sirl_torch.core.task import Task
from sirl_torch.core.weights import ActorCritic


def require_parts(model: ActorCritic, key: str, method: str, parts: Sequence[str]) -> None:
    model.require_linear("networks", method)
    for part in parts:
        if not model.task.simulator().reveals(part):
            raise InputError(
                key,
                f"{method} needs the plant's {part}, which this one hides; use a model-free one",
            )


def feature_rates(basis: Basis, x: Tensor, velocity: Tensor) -> Tensor:
    """How fast each feature changes along `velocity`: (..., n) to (..., features)."""
    return torch.autograd.functional.jvp(basis, x, velocity.contiguous())[1]


def feature_gains(model: ActorCritic, x: Tensor) -> Tensor:
    """The critic's features' gradients times g: (..., n) to (..., features, m)."""
    gains = model.task.simulator().input_gain(x).unbind(-1)
    return torch.stack([feature_rates(model.bases()[0], x, gain) for gain in gains], -1)


def greedy_input(task: Task, x: Tensor, pull: Tensor) -> Tensor:
    """-R^-1 (g' grad V + the cost's own slope) / 2, where `pull` is g' grad V."""
    return -0.5 * (pull + task.cost.slope(x)) @ torch.linalg.inv(task.cost.R)


def greedy_actor(model: ActorCritic, x: Tensor) -> tuple[Tensor, Tensor]:
    """M and c, such that w M + c are the actor's weights nearest at x to the critic w's policy."""
    pulls = torch.nn.functional.pad(feature_gains(model, x).transpose(0, 1), (0, 0, 0, 0, 1, 0))
    inputs = greedy_input(model.task, x, pulls)
    fitted = least_squares(model.bases()[1](x), inputs.transpose(0, 1)).transpose(0, 1).flatten(1)
    return fitted[1:] - fitted[0], fitted[0]


def lyapunov_rows(model: ActorCritic, x: Tensor, mu: Tensor, drift: Tensor) -> Tensor:
    """What multiplies the critic's weights in dV/dt - gamma V, under the input mu."""
    task, basis = model.task, model.bases()[0]
    velocity = drift + (task.simulator().input_gain(x) @ mu[..., None])[..., 0]
    return feature_rates(basis, x, velocity) - task.discount * basis(x)


def reading(parts: Sequence[str]) -> str:
    """For `Result.method`."""
    letters = " and ".join({"drift": "f", "input_gain": "g"}[part] for part in parts)
    return letters and f"it reads the plant's {letters}"
