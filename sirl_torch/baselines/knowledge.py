"""What the compared methods read of the plant, and what they compute from it.

With f and g, a policy mu is evaluated by its Lyapunov equation,

    grad V'(f + g mu) - gamma V + r(x, mu) = 0,

and with g it is improved to the greedy policy, -R^-1 g' grad V / 2. For the critic V = w' phi_c,
both are affine in the weights w.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.algebra import least_squares
from sirl_torch._base.errors import InputError
from sirl_torch.core.bases import Basis
from sirl_torch.core.task import Task
from sirl_torch.core.weights import ActorCritic

# The parts of a plant are named by their methods, and have these letters in the paper.
_LETTERS = {"drift": "f", "input_gain": "g"}


def require_parts(networks: ActorCritic, key: str, method: str, parts: Sequence[str]) -> None:
    """Raise `InputError` unless the networks are linear and the plant reveals these parts."""
    networks.require_linear("networks", method)
    for part in parts:
        if not networks.task.simulator().reveals(part):
            raise InputError(
                key,
                f"{method} needs the plant's {part}, which this one hides; use a model-free one",
            )


def describe_knowledge(parts: Sequence[str]) -> str:
    """The words of `Result.method` for a method that reads these parts. Empty if it reads none."""
    if not parts:
        return ""
    letters = " and ".join(_LETTERS[part] for part in parts)
    return f"it reads the plant's {letters}"


def input_effect(task: Task, x: Tensor, u: Tensor) -> Tensor:
    """g(x) u, (..., n)."""
    return (task.simulator().input_gain(x) @ u[..., None])[..., 0]


def lyapunov_regressor(networks: ActorCritic, x: Tensor, mu: Tensor, drift: Tensor) -> Tensor:
    """What multiplies the critic's weights in grad V'(drift + g mu) - gamma V: (..., F)."""
    task = networks.task
    critic_basis, _ = networks.bases()
    state_derivative = drift + input_effect(task, x, mu)
    return _derivative_along(critic_basis, x, state_derivative) - task.discount * critic_basis(x)


def feature_gains(networks: ActorCritic, x: Tensor) -> Tensor:
    """grad phi_c' g, which is how fast each input changes each feature: (..., n) to (..., F, m)."""
    critic_basis, _ = networks.bases()
    columns = networks.task.simulator().input_gain(x).unbind(-1)
    return torch.stack([_derivative_along(critic_basis, x, column) for column in columns], -1)


def _derivative_along(basis: Basis, x: Tensor, direction: Tensor) -> Tensor:
    """The derivative of each feature at x along a direction, (..., n): (..., F)."""
    _, derivative = torch.autograd.functional.jvp(basis, x, direction.contiguous())
    return derivative


class GreedyMap(NamedTuple):
    """The actor's weights that fit the greedy policy of the critic w: w @ matrix + offset."""

    matrix: Tensor  # This is (F, actor's weights).
    offset: Tensor  # This is (actor's weights,), and is zero unless the cost has a cross term.


def greedy_map(networks: ActorCritic, x: Tensor) -> GreedyMap:
    """The map from critic to greedy actor, by least squares at the states x, (N, n)."""
    cost = networks.task.cost
    _, actor_basis = networks.bases()

    # An affine map is known from its values at zero and at each unit vector. So g' grad V is taken
    # for the critic V = 0, and then for each feature as a critic: (1 + F, N, m).
    of_features = feature_gains(networks, x).transpose(0, 1)
    value_slopes = torch.cat([torch.zeros_like(of_features[:1]), of_features])
    greedy_inputs = -0.5 * (value_slopes + cost.slope(x)) @ torch.linalg.inv(cost.R)

    fitted = least_squares(actor_basis(x), greedy_inputs.transpose(0, 1))
    actor_weights = fitted.transpose(0, 1).flatten(1)
    offset = actor_weights[0]
    return GreedyMap(matrix=actor_weights[1:] - offset, offset=offset)
