"""`closed_loop_cost`: what a controller costs on the plant."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import matrix, positive
from sirl_torch.control.controller import Controller
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.rollout import roll_out


@torch.no_grad()
def closed_loop_cost(
    problem: Problem,
    policy: Callable[[Tensor], Tensor],
    starts: Any,
    *,
    duration: float,
    period: float | None = None,
) -> Tensor:
    """The undiscounted cost over `duration` from each of `starts`, (N, n); infinite on escape.

    Args:
        problem: The problem.
        policy: From (..., n) to (..., m), in the plant's own coordinates. A result's actor runs
            with its memory.
        starts: (N, n).
        duration: In seconds.
        period: For which each input is held. By default that of a result's actor, or none.

    Returns:
        (N,).

    Examples:
        >>> sirl.closed_loop_cost(problem, result.actor, [[1, 0]], duration=20).round()
        tensor([2.], dtype=torch.float64)
    """
    task, period = ProblemTask.of(problem), None if period is None else positive("period", period)
    x = matrix("starts", starts, None, task.n_states).to(task.dtype_and_device) - problem.set_point
    # A policy may give the disturbances too.
    size = 0 if isinstance(policy, Controller) else policy(x + problem.set_point).shape[-1]
    controller = Controller.around(policy, task.origin, size, period)
    paths = roll_out(
        task, controller, x, positive("duration", duration), tolerance=1e-5, steps=20_000
    )
    return torch.where(paths.finished & ~paths.escaped, paths.cost, torch.inf)
