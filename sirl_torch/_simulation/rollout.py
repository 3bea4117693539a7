"""Closed-loop runs under a fixed policy, with no exploration."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import Any

import torch
from torch import Tensor
from torchdiffeq import odeint

from sirl_torch._problems.problem import Problem
from sirl_torch._simulation.collection import Policy
from sirl_torch._simulation.probe import probe
from sirl_torch._simulation.solver import Solver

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

    def field(t: Any, y: Tensor, held: Tensor | None = None) -> Tensor:
        if next(budget, None) is None:
            raise _OutOfSteps
        x = y[:, :n] * region.scale
        u = problem.clip(policy(x)) if held is None else held
        rates = torch.cat([plant(x, u) / region.scale, problem.cost(x, u)[:, None]], -1)
        brake = 1 + (y[:, :n].abs().amax(-1, keepdim=True) / FAR) ** 16
        return torch.nan_to_num(rates / brake, nan=0.0, posinf=0.0, neginf=0.0)

    times = torch.linspace(0, duration, samples + 1, dtype=torch.float64, device=starts.device)
    y = torch.cat([starts / region.scale, 0 * starts[:, :1]], -1)
    options = {"norm": lambda error: error[:, :n].abs().max()}
    # Over a period this much shorter than the motion, holding the input changes nothing.
    motion = 0.0 if problem.period is None else problem.period * probe(problem, policy).rate
    try:
        if motion < 0.05:
            path = odeint(field, y, times, rtol=tolerance, atol=tolerance / 10, options=options)
        else:
            times, path = _held(problem, policy, field, y, times, math.ceil(2 * motion))
    except (_OutOfSteps, AssertionError):  # the second is torchdiffeq's underflowing step
        return Rollout(times[:1], starts[None], y[:, n] + torch.inf, complete=False)
    return Rollout(times, path[..., :n] * region.scale, path[-1, :, n], complete=True)


def _held(
    problem: Problem, policy: Policy, field: Any, y: Tensor, times: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """The loop with its input held, at the ends of the periods that follow `times`."""
    period, solver, path = problem.period or 0.0, Solver(), [y]
    ends = (times / period - 1e-9).ceil().long()
    for periods in ends.diff().tolist():
        for _ in range(periods):
            u = problem.clip(policy(y[:, :-1] * problem.region.scale))
            for _ in range(steps):
                y = solver.step(partial(field, None), y, period / steps, repeat((u,)))
        path.append(y)
    return ends.to(times) * period, torch.stack(path)
