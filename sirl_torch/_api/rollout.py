"""`closed_loop_cost`: what a controller costs on the plant."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import matrix, positive, positive_or_none
from sirl_torch._base.errors import InputError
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
            with its memory. Any policy is held to the problem's limits on inputs and their rates.
        starts: (N, n).
        duration: In seconds.
        period: For which each input is held. By default that of a result's actor, or none.

    Returns:
        (N,).

    Examples:
        >>> sirl.closed_loop_cost(problem, result.actor, [[1, 0]], duration=20).round()
        tensor([2.], dtype=torch.float64)
    """
    if problem.attenuation == "auto" and _gives_disturbances(problem, policy):
        raise InputError("problem.attenuation", "is auto; give the level that weighs disturbances")
    task = ProblemTask.of(problem)
    period = positive_or_none("period", period)
    starts = matrix("starts", starts, None, task.n_states).to(task.dtype_and_device)
    x = starts - problem.set_point
    # A policy may give the disturbances too, so the outputs of a plain one are counted.
    n_outputs = 0 if isinstance(policy, Controller) else policy(starts).shape[-1]
    controller = Controller.around(policy, task.origin, n_outputs, period)
    controller = _within_rate_limits(controller, problem)
    duration = positive("duration", duration)
    paths = roll_out(task, controller, x, duration, tolerance=_TOLERANCE, steps=_MOST_STEPS)
    return torch.where(paths.finished & ~paths.escaped, paths.cost, torch.inf)


def _gives_disturbances(problem: Problem, policy: Callable[[Tensor], Tensor]) -> bool:
    """Only then does the cost of a game depend on its level."""
    if isinstance(policy, Controller):
        return len(policy.trim) > problem.n_controls
    return bool(policy(problem.set_point[None]).shape[-1] > problem.n_controls)


def _within_rate_limits(controller: Controller, problem: Problem) -> Controller:
    """The controller, with the problem's rate limits after it unless it keeps them itself."""
    limits = problem.rate_limits
    if limits is None:
        return controller
    if controller.rate_limits is not None and (controller.rate_limits <= limits).all():
        return controller
    if controller.has_memory:
        raise InputError("rate_limits", "this controller does not keep them; learn with them")
    if controller.period is None:
        raise InputError("period", "rate limits need a period: give the seconds between steps")

    n_outputs = len(controller.trim)
    trim = problem.trim[:n_outputs]

    def deviation_of_input(x: Tensor) -> Tensor:
        return controller.feedback(x + problem.set_point) - trim

    return Controller(
        deviation_of_input,
        problem.set_point,
        trim,
        limits=None if problem.input_limits is None else problem.input_limits[:n_outputs],
        rate_limits=limits,
        period=controller.period,
    )
