"""A controller closed around the plant, with no exploration.

N runs advance side by side, but each by its own steps, so that a violent one spoils no other. The
loop of `roll_out` is made of four parts:

- `_ClosedLoop` takes one Runge-Kutta step of the state and the cost.
- `_StepControl` accepts or rejects that step, and sizes the next.
- `_SampleAndHold` runs a controller that has a period, and keeps its inputs between samples.
- `_Deadline` shares the budget of plant time among the runs.

A run is one row y = [x, cost so far, time]. `live` numbers the runs that have not ended.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import repeat

import torch
from torch import Tensor
from torch.nn.functional import pad

from sirl_torch._base.budget import Budget
from sirl_torch.control.controller import Controller
from sirl_torch.core.integration import Solver
from sirl_torch.core.region import Region
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.collection import Policy
from sirl_torch.sources.probe import probe

# A run has escaped at this scaled distance from the origin, unless the caller says otherwise.
FAR = 1e3
USUAL_TOLERANCE = 1e-3
USUAL_STEPS = 1500

_RK4 = Solver()
# These are the columns of y.
_STATE = slice(None, -2)
_COST = -2
_TIME = -1

# The next three are shares of the time in which the plant's fastest motion crosses the region.
_FIRST_STEP = 0.1
# At a jump in the plant, such as friction's, no step is exact, and one this short will do.
_STEP_AT_A_JUMP = 0.04
# Holding the input for no longer than this changes nothing.
_NEGLIGIBLE_HOLD = 0.02

# A step's error is relative to the state's scaled distance plus this, so it is finite at rest.
_ERROR_FLOOR = 0.02
# Even a short step's error may be no more than this many tolerances of the whole region.
_MOST_ERROR_AT_A_JUMP = 10
# The next step is this share of the longest that would pass, and changes within these factors.
_SAFETY_FACTOR = 0.8
_LEAST_STEP_CHANGE = 0.2
_MOST_STEP_CHANGE = 3
# Every sample ends a step, so a sampled controller gets up to this many times the steps besides.
_MOST_EXTRA_STEPS = 15


@dataclass(frozen=True)
class Rollout:
    """N runs of a closed loop. A run repeats its row where a step was rejected, and once it ends.

    Attributes:
        times: (T, N), in seconds.
        states: (T, N, n), as deviations from the set point.
        cost: (N,): the integral of the running cost.
        escaped: (N,): whether it went past `far`, or escaped in finite time.
        rested: (N,): whether it came within `rest` of the set point.
        finished: (N,): False where the run was too stiff to reach any end in the steps allowed.
        duration: The seconds for which each could run. The budget may have shortened them.
        cost_so_far: (T, N): the integral of the running cost up to each row.
    """

    times: Tensor
    states: Tensor
    cost: Tensor
    escaped: Tensor
    rested: Tensor
    finished: Tensor
    duration: float
    cost_so_far: Tensor = field(default_factory=lambda: torch.empty(0, 0))

    def select(self, runs: slice) -> "Rollout":
        """Some of the runs."""
        return Rollout(
            self.times[:, runs],
            self.states[:, runs],
            self.cost[runs],
            self.escaped[runs],
            self.rested[runs],
            self.finished[runs],
            self.duration,
            self.cost_so_far[:, runs],
        )

    def at(self, times: Tensor) -> "Rollout":
        """Only each run's first row at or after each of these times, (K,); or else its last."""
        runs = torch.arange(len(self.cost), device=times.device)
        earliest = times * (1 - _time_rounding(times))
        rows = torch.searchsorted(self.times.T.contiguous(), earliest.repeat(len(runs), 1))
        rows = rows.T.clamp_max(len(self.times) - 1)
        return replace(
            self,
            times=self.times[rows, runs],
            states=self.states[rows, runs],
            cost_so_far=self.cost_so_far[rows, runs],
        )


@torch.no_grad()
def roll_out(
    task: ProblemTask,
    controller: Controller,
    starts: Tensor,
    duration: float,
    *,
    rest: float = 0.0,
    far: float = FAR,
    tolerance: float = USUAL_TOLERANCE,
    steps: int = USUAL_STEPS,
    discount: float = 0.0,
    interval: float | None = None,
) -> Rollout:
    """Run the closed loop from each start until it returns, escapes or is out of time.

    Args:
        task: Its plant is run, and the runs' seconds are spent from its budget.
        controller: In the plant's own coordinates. If it has a period, it is sampled and held.
        starts: (N, n), as deviations from the set point.
        duration: The longest that a run lasts, in seconds, if the budget covers that.
        rest: A run has returned once its scaled distance from the set point is below this.
        far: A run has escaped once that distance reaches this.
        tolerance: It bounds the relative error of a second-order step. The fourth-order step that
            is taken does far better.
        steps: The most steps for a run, rejected ones included.
        discount: Of the cost, in 1/s.
        interval: In seconds. Every run has a row at each multiple of it, so that runs compare.
    """
    policy = feedback_of(task, controller)
    speed = probe(task, policy).speed
    loop = _ClosedLoop(task, policy, discount)
    deadline = _Deadline(task.budget, duration, starts)
    step_control = _StepControl(task.region, starts, speed, tolerance)
    sampler = _sampler_of(task, controller, starts, speed)
    if sampler is not None:
        n_samples = math.ceil(min(duration, task.budget.left) / sampler.period)
        steps += min(n_samples, _MOST_EXTRA_STEPS * steps)

    y = pad(starts, (0, 2))
    history = [y]
    live = torch.arange(len(y), device=y.device)
    for _ in range(steps):
        # No step passes the deadline, or the controller's next sample.
        now = y[live]
        held_input = None
        end = torch.full_like(now[:, _TIME], deadline.seconds)
        if sampler is not None:
            held_input = sampler.inputs(live, now)
            end = sampler.next_sample[live].clamp_max(deadline.seconds)
        if interval is not None:
            end = end.minimum(_next_multiple(interval, now[:, _TIME]))
        step = step_control.sizes[live].minimum(end - now[:, _TIME])

        # A run whose step is rejected stays where it is, and tries a shorter one next.
        later, error = loop.step(now, step, held_input)
        is_accepted = step_control.judge(live, step, now, later, error)
        now = torch.where(is_accepted[:, None], later, now)
        y = y.index_put((live,), now)
        history.append(y)

        # The runs that have come to any end drop out.
        time = y[live, _TIME]
        deadline.share_out(y[:, _TIME], time)
        distance = task.region.scaled_distance(now[:, _STATE])
        is_under_way = (distance >= rest) & (distance < far)
        live = live[is_under_way & deadline.is_ahead(time) & step_control.advances(live, time)]
        if len(live) == 0:
            break

    task.budget.spend(float(y[:, _TIME].sum()))
    return _outcome(task.region, torch.stack(history), live, deadline, rest, far)


def feedback_of(task: ProblemTask, controller: Controller) -> Policy:
    """The controller without its memory, from the task's states to all of the task's inputs."""

    def policy(x: Tensor) -> Tensor:
        return _as_task_input(task, controller.feedback(x + task.problem.set_point))

    return policy


def _as_task_input(task: ProblemTask, u: Tensor) -> Tensor:
    """A controller's output as the deviation of all inputs. Disturbances that it omits are zero."""
    all_inputs = pad(u, (0, task.n_inputs - u.shape[-1]))
    # The plant has its limits, whatever drives it.
    return task.clip(all_inputs - task.problem.trim)


def _time_rounding(starts: Tensor) -> float:
    """The relative difference below which two times count as the same."""
    return 10 * torch.finfo(starts.dtype).eps


def _next_multiple(interval: float, time: Tensor) -> Tensor:
    """The first multiple of the interval that is after each time, by more than rounding."""
    n_passed = (time / interval * (1 + _time_rounding(time))).floor()
    return interval * (n_passed + 1)


# One step.


class _ClosedLoop:
    """The plant under a policy or a held input, with its cost and its time as two more states."""

    def __init__(self, task: ProblemTask, policy: Policy, discount: float) -> None:
        self.plant = task.simulator()
        self.cost = task.cost
        self.policy = policy
        self.discount = discount

    def step(self, y: Tensor, size: Tensor, held_input: Tensor | None) -> tuple[Tensor, Tensor]:
        """y after a Runge-Kutta step of `size` seconds, (N,); and an error of its state, (N, n).

        That error is the step's difference from the trapezoid rule, which is of second order.
        """
        size = size[:, None]
        increments = []

        # Each run has its own size, so the size scales the field, and the solver's step is 1.
        def scaled_field(y: Tensor) -> Tensor:
            increments.append(size * self._field(y, held_input))
            return increments[-1]

        later = _RK4.step(scaled_field, y, 1.0, repeat(()))
        trapezoid = (increments[0] + increments[-1]) / 2
        return later, (later - y - trapezoid)[:, _STATE]

    def _field(self, y: Tensor, held_input: Tensor | None) -> Tensor:
        """dy/dt, which is [dx/dt, the running cost, 1]."""
        x = y[:, _STATE]
        u = self.policy(x) if held_input is None else held_input
        cost = self.cost(x, u)
        if self.discount:
            cost = cost * torch.exp(-self.discount * y[:, _TIME])
        cost = cost[:, None]
        return torch.cat([self.plant(x, u), cost, torch.ones_like(cost)], -1)


class _StepControl:
    """The adaptive step of each run. `sizes`, (N,), holds the seconds that each will try next."""

    def __init__(self, region: Region, starts: Tensor, speed: float, tolerance: float) -> None:
        self.region = region
        self.scale = region.scale
        self.speed = speed
        self.tolerance = tolerance
        self.rounding = _time_rounding(starts)
        self.sizes = torch.full_like(starts[:, 0], _FIRST_STEP / speed)

    def judge(
        self, live: Tensor, step: Tensor, now: Tensor, later: Tensor, error: Tensor
    ) -> Tensor:
        """Which of the steps from `now` to `later` are accepted. It also sizes the next ones."""
        ratio = self._error_ratio(step, now, later, error)
        is_accepted = ratio <= 1

        # The error of a second-order step grows with the cube of its size.
        change = (_SAFETY_FACTOR * ratio ** (-1 / 3)).clamp(_LEAST_STEP_CHANGE, _MOST_STEP_CHANGE)
        proposed = step * change
        # A good step that a sample cut short is no reason to shorten the next.
        planned = self.sizes[live]
        was_cut_short = is_accepted & (step < planned)
        self.sizes[live] = torch.where(was_cut_short, proposed.maximum(planned), proposed)
        return is_accepted

    def advances(self, live: Tensor, time: Tensor) -> Tensor:
        """Whether each next step still moves the clock.

        One that does not marks an escape in finite time, or a pole in f.
        """
        return self.sizes[live] > self.rounding * (time + 1 / self.speed)

    def _error_ratio(self, step: Tensor, now: Tensor, later: Tensor, error: Tensor) -> Tensor:
        """Each step's error over the one that is allowed. It is huge if the step is not finite."""
        absolute = (error / self.scale).abs().amax(-1) / self.tolerance
        distance = self.region.scaled_distance(now[:, _STATE])
        relative = absolute / (_ERROR_FLOOR + distance)

        # A step also passes if it is short, and its absolute error is moderate.
        by_length = (step * self.speed / _STEP_AT_A_JUMP) ** 3
        at_a_jump = torch.maximum(absolute / _MOST_ERROR_AT_A_JUMP, by_length)
        ratio = torch.minimum(relative, at_a_jump)
        return torch.where(later.isfinite().all(-1), ratio, math.inf).nan_to_num(nan=math.inf)


# A controller with a period.


class _SampleAndHold:
    """A controller that is read once a period in each run, and whose input is held in between.

    `next_sample`, (N,), is the time at which each run's controller is read next.
    """

    def __init__(
        self, task: ProblemTask, controller: Controller, period: float, starts: Tensor
    ) -> None:
        self.task = task
        self.controller = controller
        self.period = period
        self.rounding = _time_rounding(starts)
        self.next_sample = starts.new_zeros(len(starts))
        self.held = starts.new_zeros(len(starts), task.n_inputs)
        self.memory = starts.new_zeros(len(starts), controller.memory_size)

    def inputs(self, live: Tensor, now: Tensor) -> Tensor:
        """The inputs of the live runs, whose rows are `now`. Those that are due are sampled."""
        is_due = now[:, _TIME] >= self.next_sample[live] * (1 - self.rounding)
        due = live[is_due]
        if len(due) > 0:
            measurement = now[is_due, _STATE] + self.task.problem.set_point
            reference = self.controller.set_point.expand_as(measurement)
            u, memory = self.controller.step(measurement, reference, self.memory[due])
            self.memory[due] = memory
            self.held[due] = _as_task_input(self.task, u)
            self.next_sample[due] += self.period
        return self.held[live]


def _sampler_of(
    task: ProblemTask, controller: Controller, starts: Tensor, speed: float
) -> _SampleAndHold | None:
    """What samples the controller, or None if it can run in continuous time.

    A period that is too short to matter would take a step each, so it is dropped or lengthened.
    """
    period = controller.period
    if period is None:
        return None
    if controller.safety_filter is not None:
        speed = max(speed, float(controller.safety_filter.rate))
    if period * speed > _NEGLIGIBLE_HOLD:
        return _SampleAndHold(task, controller, period, starts)
    if not controller.has_memory:
        return None
    if any(stage.has_memory for stage in controller.user_stages):
        # Nothing says how a user's stage would run at another period.
        return _SampleAndHold(task, controller, period, starts)

    n_periods = int(_NEGLIGIBLE_HOLD / (period * speed))
    longer_period = n_periods * period
    slowed_maps = None if controller.maps is None else controller.maps.slowed(n_periods)
    slowed = controller.at_period(longer_period, slowed_maps)
    return _SampleAndHold(task, slowed, longer_period, starts)


# The end of the runs.


class _Deadline:
    """The time, `seconds`, up to which every run may go: what is wanted, or a share of the budget.

    Nothing is spent from the budget until all runs have ended.
    """

    def __init__(self, budget: Budget, wanted: float, starts: Tensor) -> None:
        self.budget = budget
        self.wanted = wanted
        self.rounding = _time_rounding(starts)
        self.seconds = min(wanted, budget.left / len(starts))
        budget.require(self.seconds, "a rollout")

    def is_ahead(self, time: Tensor) -> Tensor:
        """Whether each of these times is before the deadline."""
        return time < self.seconds * (1 - self.rounding)

    def share_out(self, all_times: Tensor, live_times: Tensor) -> None:
        """Give the live runs the time that the others have left unused.

        Once a run has stopped at the deadline, it stays there, so that all have the same one.
        """
        if self.seconds < self.wanted and bool(self.is_ahead(all_times).all()):
            used_by_ended_runs = float(all_times.sum() - live_times.sum())
            left = self.budget.left - used_by_ended_runs
            self.seconds = min(self.wanted, left / len(live_times))


def _outcome(
    region: Region, history: Tensor, live: Tensor, deadline: _Deadline, rest: float, far: float
) -> Rollout:
    """How each run ended, from its rows, (T, N, n + 2). Those still `live` ran out of steps."""
    last = history[-1]
    distance = region.scaled_distance(last[:, _STATE])
    finished = torch.ones_like(distance, dtype=torch.bool).index_fill(0, live, False)
    # A run that stopped early, though neither near nor far, had a step that shrank to nothing.
    stopped_early = deadline.is_ahead(last[:, _TIME])
    escaped = finished & (distance >= rest) & ((distance >= far) | stopped_early)
    return Rollout(
        times=history[..., _TIME],
        states=history[..., _STATE],
        cost=last[:, _COST],
        escaped=escaped,
        rested=distance < rest,
        finished=finished,
        duration=deadline.seconds,
        cost_so_far=history[..., _COST],
    )
