"""`closed_loop_cost`: what a controller costs on the plant."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import matrix, positive, positive_or_none
from sirl_torch.control.controller import Controller
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.rollout import roll_out

# This cost is a figure for the user, so it is integrated more finely than a verdict's rollouts are.
_TOLERANCE = 1e-5
_MOST_STEPS = 20_000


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
    task = ProblemTask.of(problem)
    period = positive_or_none("period", period)
    starts = matrix("starts", starts, None, task.n_states).to(task.dtype_and_device)
    x = starts - problem.set_point
    # A policy may give the disturbances too, so the outputs of a plain one are counted.
    n_outputs = 0 if isinstance(policy, Controller) else policy(starts).shape[-1]
    controller = Controller.around(policy, task.origin, n_outputs, period)
    duration = positive("duration", duration)
    paths = roll_out(task, controller, x, duration, tolerance=_TOLERANCE, steps=_MOST_STEPS)
    return torch.where(paths.finished & ~paths.escaped, paths.cost, torch.inf)
