"""Closed-loop runs under a fixed policy, with no exploration."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torchdiffeq import odeint

from sirl_torch._problems.problem import Problem
from sirl_torch._simulation.collection import Policy

# A state this many regions away is slowed to a halt, so that the others can go on.
FAR = 1e3


@dataclass(frozen=True)
class Rollout:
    """Times (T,), states (T, N, n), and the undiscounted cost of each run, (N,)."""

    times: Tensor
    states: Tensor
    cost: Tensor
    complete: bool  # False if the runs were too stiff or too violent to finish


class _OutOfSteps(Exception):
    pass


@torch.no_grad()
def roll_out(
    problem: Problem,
    policy: Policy,
    starts: Tensor,
    duration: float,
    *,
    samples: int = 50,
    tolerance: float = 1e-4,
    evaluations: int = 20_000,
) -> Rollout:
    """Integrate adaptively, within a budget of `evaluations` of the plant."""
    plant, region, n = problem.simulator(), problem.region, problem.n_states
    budget = iter(range(evaluations))

    def field(t: Tensor, y: Tensor) -> Tensor:
        if next(budget, None) is None:
            raise _OutOfSteps
        x = y[:, :n] * region.scale
        u = problem.clip(policy(x))
        rates = torch.cat([plant(x, u) / region.scale, problem.cost(x, u)[:, None]], -1)
        brake = 1 + (y[:, :n].abs().amax(-1, keepdim=True) / FAR) ** 16
        return torch.nan_to_num(rates / brake, nan=0.0, posinf=0.0, neginf=0.0)

    times = torch.linspace(0, duration, samples + 1, dtype=torch.float64, device=starts.device)
    y = torch.cat([starts / region.scale, 0 * starts[:, :1]], -1)
    options = {"norm": lambda error: error[:, :n].abs().max()}
    try:
        path = odeint(field, y, times, rtol=tolerance, atol=tolerance / 10, options=options)
    except (_OutOfSteps, AssertionError):  # the second is torchdiffeq's underflowing step
        return Rollout(times[:1], starts[None], y[:, n] + torch.inf, complete=False)
    return Rollout(times, path[..., :n] * region.scale, path[-1, :, n], complete=True)
