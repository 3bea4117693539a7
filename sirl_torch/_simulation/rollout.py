"""Closed-loop runs under a fixed policy, with no exploration."""

import math
from dataclasses import dataclass
from itertools import repeat

import torch
from torch import Tensor

from sirl_torch._problems.problem import Problem
from sirl_torch._simulation.collection import Policy
from sirl_torch._simulation.probe import probe
from sirl_torch._simulation.solver import Solver

FAR = 1e3  # regions from the origin, at which a run has escaped
_SOLVER = Solver()


@dataclass(frozen=True)
class Rollout:
    """N runs, each with its own steps. One that has ended repeats its last row."""

    times: Tensor  # (T, N)
    states: Tensor  # (T, N, n)
    cost: Tensor  # (N,)
    escaped: Tensor  # (N,)
    rested: Tensor  # (N,)
    finished: Tensor  # (N,): False where the run was too stiff to reach any end

    @property
    def seconds(self) -> float:
        return float(self.times[-1].sum())


@torch.no_grad()
def roll_out(
    problem: Problem,
    policy: Policy,
    starts: Tensor,
    duration: float,
    *,
    rest: float = 0.0,
    far: float = FAR,
    tolerance: float = 1e-3,
    steps: int = 1500,
    discount: float = 0.0,
) -> Rollout:
    """Run for `duration`, or until within `rest` or beyond `far` regions of the origin.

    Each run chooses its own step, so that a violent one spoils no other. `tolerance` bounds the
    error of a second-order step, and the fourth-order one that is taken does far better.
    """
    plant, region, scale = problem.simulator(), problem.region, problem.region.scale
    rate = probe(problem, policy).rate
    # Over a period this much shorter than the motion, holding the input changes nothing.
    period = problem.period if problem.period and problem.period * rate > 0.02 else None
    slopes: list[Tensor] = []

    def field(y: Tensor, size: Tensor, held: Tensor | None) -> Tensor:
        x = y[:, :-2]
        u = problem.clip(policy(x), x) if held is None else held
        cost = problem.cost(x, u) * (torch.exp(-discount * y[:, -1]) if discount else 1)
        slopes.append(size * torch.cat([plant(x, u), cost[:, None], torch.ones_like(size)], -1))
        return slopes[-1]

    y = torch.nn.functional.pad(starts, (0, 2))  # the state, the cost so far, and the time
    size, due = torch.full_like(y[:, -1], 0.1 / rate), torch.zeros_like(y[:, -1])
    held, path, live = problem.clip(policy(starts)), [y], torch.arange(len(y), device=y.device)
    slack = 10 * torch.finfo(y.dtype).eps
    for _ in range(steps):
        now = y[live]
        x, time, end = now[:, :-2], now[:, -1], torch.full_like(now[:, -1], duration)
        if period is not None:
            reading = time >= due[live] * (1 - slack)
            held[live] = torch.where(reading[:, None], problem.clip(policy(x)), held[live])
            due[live] += period * reading
            end = due[live].clamp_max(duration)
        taken, slopes[:] = size[live].minimum(end - time), []
        drive = taken[:, None], None if period is None else held[live]
        later = _SOLVER.step(field, now, 1.0, repeat(drive))
        gap = (later - now - (slopes[0] + slopes[-1]) / 2)[:, :-2] / scale
        error = gap.abs().amax(-1) / tolerance
        # At a jump in the plant, such as friction's, no step is exact, and a short one will do.
        short = torch.maximum(error / 10, (taken * rate / 0.04) ** 3)
        error = torch.minimum(error / (0.02 + region.reach(x)), short)
        error = torch.where(later.isfinite().all(-1), error, math.inf).nan_to_num(math.inf)
        proposed = taken * (0.8 * error ** (-1 / 3)).clamp(0.2, 3)
        size[live] = torch.where(
            error <= 1, proposed.maximum(size[live] * (taken < size[live])), proposed
        )
        y = y.index_put((live,), torch.where(error[:, None] <= 1, later, now))
        path.append(y)
        reach, time = region.reach(y[live, :-2]), y[live, -1]
        # A step that no longer moves the clock marks an escape in finite time, or a pole in f.
        going = (reach >= rest) & (reach < far) & (time < duration * (1 - slack))
        live = live[going & (size[live] > slack * (time + 1 / rate))]
        if not len(live):
            break
    rows, reach = torch.stack(path), region.reach(y[:, :-2])
    finished = torch.ones_like(reach, dtype=torch.bool).index_fill(0, live, False)
    timed_out = y[:, -1] >= duration * (1 - slack)
    escaped = finished & (reach >= rest) & ((reach >= far) | ~timed_out)
    return Rollout(rows[..., -1], rows[..., :-2], y[:, -2], escaped, reach < rest, finished)
