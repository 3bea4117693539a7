"""`closed_loop_cost`: what a controller costs on the plant."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import matrix, positive
from sirl_torch._problems.problem import Problem
from sirl_torch._simulation.rollout import FAR, roll_out


@torch.no_grad()
def closed_loop_cost(
    problem: Problem, policy: Callable[[Tensor], Tensor], starts: Any, *, duration: float
) -> Tensor:
    """The undiscounted cost over `duration` from each of `starts`, (N, n); infinite on escape."""
    own, duration = problem.for_learners(), positive("duration", duration)

    def costs(x: Tensor) -> Tensor:
        paths = roll_out(
            own, lambda x: policy(x + problem.set_point) - problem.trim, x, duration, tolerance=1e-6
        )
        if not paths.complete and len(x) > 1:  # one violent run must not spoil the others
            return torch.cat([costs(half) for half in x.chunk(2)])
        return torch.where(own.region.reach(paths.states).amax(0) < FAR, paths.cost, torch.inf)

    return costs(matrix("starts", starts, None, own.n_states).to(own.like) - problem.set_point)
