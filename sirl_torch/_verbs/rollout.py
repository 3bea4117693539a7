"""`closed_loop_cost`: what a controller costs on the plant."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import matrix, positive
from sirl_torch._problems.problem import Problem
from sirl_torch._simulation.rollout import roll_out


@torch.no_grad()
def closed_loop_cost(
    problem: Problem, policy: Callable[[Tensor], Tensor], starts: Any, *, duration: float
) -> Tensor:
    """The undiscounted cost over `duration` from each of `starts`, (N, n); infinite on escape.

    Args:
        problem: The problem.
        policy: From (..., n) to (..., m), in the plant's own coordinates.
        starts: (N, n).
        duration: In seconds.

    Returns:
        (N,).

    Examples:
        >>> sirl.closed_loop_cost(problem, result.actor, [[1, 0]], duration=20).round()
        tensor([2.], dtype=torch.float64)
    """
    own, duration = problem.for_learners(), positive("duration", duration)

    def centred(x: Tensor) -> Tensor:
        u = policy(x + problem.set_point)  # disturbances that it leaves out stay at zero
        return torch.nn.functional.pad(u, (0, problem.n_inputs - u.shape[-1])) - problem.trim

    paths = roll_out(
        own,
        centred,
        matrix("starts", starts, None, own.n_states).to(own.like) - problem.set_point,
        duration,
        tolerance=1e-5,
        steps=20_000,
    )
    return torch.where(paths.finished & ~paths.escaped, paths.cost, torch.inf)
