"""A controller closed around the plant, with no exploration."""

import math
from dataclasses import dataclass
from itertools import repeat

import torch
from torch import Tensor
from torch.nn.functional import pad

from sirl_torch.control.controller import Controller
from sirl_torch.core.integration import Solver
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.collection import Policy
from sirl_torch.sources.probe import probe

FAR = 1e3  # regions from the origin, at which a run has escaped
_SOLVER = Solver()
_NEGLIGIBLE_HOLD = 0.02  # a period, over the time of the fastest motion, that changes nothing
_PERIODS_FOR_A_STEP = 15  # periods that may be run besides, for each of `steps`
_STEP_AT_A_JUMP = 0.04  # of the time of the fastest motion


@dataclass(frozen=True)
class Rollout:
    """N runs, each with its own steps. One that has ended repeats its last row."""

    times: Tensor  # (T, N)
    states: Tensor  # (T, N, n)
    cost: Tensor  # (N,)
    escaped: Tensor  # (N,)
    rested: Tensor  # (N,)
    finished: Tensor  # (N,): False where the run was too stiff to reach any end
    duration: float  # for which each could run


@torch.no_grad()
def roll_out(
    task: ProblemTask,
    controller: Controller,
    starts: Tensor,
    duration: float,
    *,
    rest: float = 0.0,
    far: float = FAR,
    tolerance: float = 1e-3,
    steps: int = 1500,
    discount: float = 0.0,
) -> Rollout:
    """Run for `duration` or the budget, or to within `rest` or past `far` regions of the origin.

    Each run chooses its own step, so that a violent one spoils no other. `tolerance` bounds the
    error of a second-order step, and the fourth-order one that is taken does far better.
    """
    plant, region, scale = task.simulator(), task.region, task.region.scale
    policy = feedback_of(task, controller)
    rate = probe(task, policy).speed
    wanted, duration = duration, min(duration, task.budget.left / len(starts))
    task.budget.require(duration, "a rollout")
    controller, period = _sampled(controller, rate)
    if period is not None:
        steps += min(math.ceil(min(wanted, task.budget.left) / period), _PERIODS_FOR_A_STEP * steps)
    slopes: list[Tensor] = []

    def field(y: Tensor, size: Tensor, held: Tensor | None) -> Tensor:
        x = y[:, :-2]
        u = policy(x) if held is None else held
        cost = task.cost(x, u) * (torch.exp(-discount * y[:, -1]) if discount else 1)
        slopes.append(size * torch.cat([plant(x, u), cost[:, None], torch.ones_like(size)], -1))
        return slopes[-1]

    y = pad(starts, (0, 2))  # the state, the cost so far, and the time
    size, due = torch.full_like(y[:, -1], 0.1 / rate), torch.zeros_like(y[:, -1])
    held, memory = (y.new_zeros(len(y), k) for k in (task.n_inputs, controller.memory_size))
    path, live = [y], torch.arange(len(y), device=y.device)
    slack = 10 * torch.finfo(y.dtype).eps
    for _ in range(steps):
        now = y[live]
        x, time, end = now[:, :-2], now[:, -1], torch.full_like(now[:, -1], duration)
        if period is not None:
            reading = time >= due[live] * (1 - slack)
            read, seen = live[reading], x[reading] + task.problem.set_point
            if len(read):
                reference = controller.set_point.expand_as(seen)
                u, memory[read] = controller.step(seen, reference, memory[read])
                held[read], due[read] = _applied(task, u), due[read] + period
            end = due[live].clamp_max(duration)
        taken, slopes[:] = size[live].minimum(end - time), []
        drive = taken[:, None], None if period is None else held[live]
        later = _SOLVER.step(field, now, 1.0, repeat(drive))
        gap = (later - now - (slopes[0] + slopes[-1]) / 2)[:, :-2] / scale
        error = gap.abs().amax(-1) / tolerance
        # At a jump in the plant, such as friction's, no step is exact, and a short one will do.
        short = torch.maximum(error / 10, (taken * rate / _STEP_AT_A_JUMP) ** 3)
        error = torch.minimum(error / (0.02 + region.scaled_distance(x)), short)
        error = torch.where(later.isfinite().all(-1), error, math.inf).nan_to_num(math.inf)
        proposed = taken * (0.8 * error ** (-1 / 3)).clamp(0.2, 3)
        size[live] = torch.where(
            error <= 1, proposed.maximum(size[live] * (taken < size[live])), proposed
        )
        y = y.index_put((live,), torch.where(error[:, None] <= 1, later, now))
        path.append(y)
        reach, time = region.scaled_distance(y[live, :-2]), y[live, -1]
        if duration < wanted and bool((y[:, -1] < duration * (1 - slack)).all()):
            # The runs that have ended leave the rest of their time to the others.
            left = task.budget.left - float(y[:, -1].sum() - time.sum())
            duration = min(wanted, left / len(live))
        # A step that no longer moves the clock marks an escape in finite time, or a pole in f.
        going = (reach >= rest) & (reach < far) & (time < duration * (1 - slack))
        live = live[going & (size[live] > slack * (time + 1 / rate))]
        if not len(live):
            break
    rows, reach = torch.stack(path), region.scaled_distance(y[:, :-2])
    finished = torch.ones_like(reach, dtype=torch.bool).index_fill(0, live, False)
    timed_out = y[:, -1] >= duration * (1 - slack)
    escaped = finished & (reach >= rest) & ((reach >= far) | ~timed_out)
    task.budget.spend(float(y[:, -1].sum()))
    return Rollout(
        rows[..., -1], rows[..., :-2], y[:, -2], escaped, reach < rest, finished, duration
    )


def feedback_of(task: ProblemTask, controller: Controller) -> Policy:
    """The controller without its memory, from the task's states to all of its inputs."""
    return lambda x: _applied(task, controller.feedback(x + task.problem.set_point))


def _applied(task: ProblemTask, u: Tensor) -> Tensor:
    """The plant has its limits whatever drives it, and disturbances that are left out are zero."""
    return task.clip(pad(u, (0, task.n_inputs - u.shape[-1])) - task.problem.trim)


def _sampled(controller: Controller, rate: float) -> tuple[Controller, float | None]:
    """The controller and its period. One that is too short to matter is not stepped through."""
    period, maps, safety_filter = controller.period, controller.maps, controller.safety_filter
    rate = rate if safety_filter is None else max(rate, float(safety_filter.rate))
    if period is None or period * rate > _NEGLIGIBLE_HOLD:
        return controller, period
    if not controller.has_memory:
        return controller, None
    if any(stage.has_memory for stage in controller.user_stages):
        # Nothing says how a user's stage would run at another period.
        return controller, period
    periods = int(_NEGLIGIBLE_HOLD / (period * rate))
    slowed = None if maps is None else maps.slowed(periods)
    return controller.at_period(periods * period, slowed), periods * period
