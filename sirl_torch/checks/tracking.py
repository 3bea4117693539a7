"""Stability and tracking error of a loop with exogenous states, which never comes to rest.

The other states must settle into one steady motion, which the exogenous states alone decide. So
each rollout has a twin, which starts with the same exogenous states and with the others at the set
point. The difference between the two must return to zero, by the rule for any other rollout.

A loop that is linear everywhere needs no rollouts. Its poles decide, and its matrix gives its
steady motion.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from scipy.linalg import solve_sylvester
from torch import Tensor

from sirl_torch._base.algebra import as_array, tiny
from sirl_torch.checks.exosystem import ExogenousMotion, is_linear_map
from sirl_torch.checks.judgement import Objection
from sirl_torch.checks.poles import LocalLoop, Poles
from sirl_torch.checks.returns import SETTLED, Returns, returns_of
from sirl_torch.control.controller import Controller
from sirl_torch.problems.exogenous import growth_of_exogenous
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.rollout import FAR, USUAL_STEPS, Rollout, feedback_of, roll_out

# The steady motion is watched for whole cycles, and for at least this many time constants.
_WATCHED_TIME_CONSTANTS = 3
# A rollout is compared with its twin this many times while it is watched.
_COMPARISONS = 8
# A time constant counts as at most this many times that of `Poles`, so that rollouts have an end.
_LONGEST_TIME_CONSTANT = 10
# A rollout may take this many steps while the fastest state crosses the region, up to a limit.
_STEPS_FOR_A_CROSSING = 8
_MOST_STEPS = 20_000
# A steady motion has left the region if it goes this many times as far as the region's edge, the
# exogenous states and the linearised loop's steady motion do.
_OUTSIDE = 1.5
# A linear loop is watched at this many times, after this many time constants.
_LINEAR_SAMPLES = 64
_LINEAR_TIME_CONSTANTS = 20


class TrackingError(NamedTuple):
    """The root of the mean state cost in the steady motion, from the worst start.

    Attributes:
        error: For the state cost (y - r)^2, it is the root mean square of y - r.
        reference: The same with the other states at the set point, which is that of r. It is zero
            if the cost does not depend on the exogenous states, as with a disturbance.
    """

    error: float
    reference: float

    def words(self) -> str:
        """A phrase for a verdict's reason."""
        words = f"a tracking error of {self.error:.3g}"
        if self.reference > 0:
            words += f" ({100 * self.error / self.reference:.3g}% of the reference)"
        return words

    def measures(self) -> dict[str, float]:
        """Its entries of `Result.evidence`."""
        measures = {"tracking_error": self.error}
        if self.reference > 0:
            measures["relative_tracking_error"] = self.error / self.reference
        return measures


def _tracking_error(task: ProblemTask, x: Tensor, weights: Tensor) -> TrackingError:
    """From N steady motions, (T, N, n), whose rows count by `weights`, (T, N)."""

    def worst_root_mean_cost(states: Tensor) -> float:
        cost = task.cost.state_cost(states).clamp_min(0)
        return float(((cost * weights).sum(0) / weights.sum(0)).max().sqrt())

    return TrackingError(worst_root_mean_cost(x), worst_root_mean_cost(_twins(task, x)))


def _twins(task: ProblemTask, x: Tensor) -> Tensor:
    """The states x, with all but the exogenous ones at the set point."""
    return torch.where(task.is_exogenous, x, 0.0)


def _watched_seconds(time_constant: float, motion: ExogenousMotion) -> float:
    least = _WATCHED_TIME_CONSTANTS * time_constant
    if motion.cycle == 0:
        return least
    return motion.cycle * math.ceil(least / motion.cycle)


# A linear loop.


def is_linear_everywhere(
    task: ProblemTask, controller: Controller, poles: Poles, edge: Tensor
) -> bool:
    """Whether the loop equals its linearisation, also far outside the region.

    Exogenous states may lead it there, so the region alone does not settle this.
    """
    plant = task.simulator()
    policy = feedback_of(task, controller)
    model, gain = poles.loop

    def closed_loop(x: Tensor) -> Tensor:
        return plant(x, policy(x))

    if controller.user_stages or controller.limits is not None or not poles.hold_everywhere:
        return False
    return is_linear_map(closed_loop, model.A - model.B @ gain, edge, task.region.scale)


def outgrows_discount(task: ProblemTask, controller: Controller, edge: Tensor) -> bool:
    """Whether a linear loop's cost, far from the origin, grows faster than the discount falls."""
    policy = feedback_of(task, controller)
    nearer, further = (task.cost(x, policy(x)).max() for x in (FAR * edge, 2 * FAR * edge))
    degree = float((further / nearer.clamp_min(tiny(edge))).log2())
    return not degree * growth_of_exogenous(task) < task.discount


def error_of_linear_loop(
    task: ProblemTask, period: float | None, poles: Poles, motion: ExogenousMotion, edge: Tensor
) -> TrackingError:
    """The tracking error from the states `edge`. With a `period`, it is that at the samples."""
    model, gain = poles.loop
    time_constant = max(-1 / poles.growth, period or 0.0)
    interval = _watched_seconds(time_constant, motion) / _LINEAR_SAMPLES
    if period is None:
        transition = torch.linalg.matrix_exp(interval * (model.A - model.B @ gain))
    else:
        held = model.held(period)
        over_a_period = torch.as_tensor(held.A - held.B @ as_array(gain)).to(gain)
        n_periods = math.ceil(interval / period)
        transition = torch.linalg.matrix_power(over_a_period, n_periods)
        interval = n_periods * period

    n_unwatched = math.ceil(_LINEAR_TIME_CONSTANTS * time_constant / interval)
    path = [edge @ torch.linalg.matrix_power(transition, n_unwatched).T]
    for _ in range(_LINEAR_SAMPLES - 1):
        path.append(path[-1] @ transition.T)
    x = torch.stack(path)
    return _tracking_error(task, x, torch.ones_like(x[..., 0]))


# Any other loop.


@dataclass(frozen=True)
class TwinTrial:
    """Rollouts beside their twins: first the loop settles, and then its steady motion is watched.

    Attributes:
        time_constant: Of the other states near the set point, in seconds.
        settling: The seconds before the watch begins.
        watched: The seconds that it lasts.
        speed: That of the fastest motion, in regions per second.
        response: (n, n): the steady motion of the linearised loop is this times the state.
    """

    time_constant: float
    settling: float
    watched: float
    speed: float
    response: Tensor

    @classmethod
    def of(
        cls,
        task: ProblemTask,
        period: float | None,
        poles: Poles,
        motion: ExogenousMotion,
        horizon: float,
    ) -> "TwinTrial":
        """The trial in which the loop has `horizon` time constants to settle."""
        time_constant = poles.time_constant()
        if poles.growth < 0:
            time_constant = min(-1 / poles.growth, _LONGEST_TIME_CONSTANT * time_constant)
        time_constant = max(time_constant, period or 0.0)
        watched = _watched_seconds(time_constant, motion)
        interval = watched / _COMPARISONS
        settling = interval * math.ceil(horizon * time_constant / interval)
        return cls(time_constant, settling, watched, poles.speed, _response(task, poles.loop))

    @property
    def duration(self) -> float:
        return self.settling + self.watched

    def run(
        self,
        task: ProblemTask,
        controller: Controller,
        x: Tensor,
        from_inside: Tensor | None = None,
    ) -> "TrackingReturns":
        """Which of the rollouts from the states x, (N, n), settle.

        It raises `OutOfPlantTime` unless the budget covers them all, and their twins.
        """
        # The margin keeps rounding from cutting the rollouts short.
        task.budget.require(2.001 * len(x) * self.duration, "rollouts")
        interval = self.watched / _COMPARISONS
        steps = USUAL_STEPS + _STEPS_FOR_A_CROSSING * self.duration * self.speed
        both = roll_out(
            task,
            controller,
            torch.cat([x, _twins(task, x)]),
            self.duration,
            steps=int(min(steps, _MOST_STEPS)),
            discount=task.discount,
            interval=interval,
        )
        at_marks = both.at(interval * torch.arange(round(self.duration / interval) + 1).to(x))
        paths, _ = _halves(both)
        marked, marked_twins = _halves(at_marks)

        differences = self._differences(task, marked, marked_twins)
        of_differences = returns_of(
            task, differences, self.time_constant, self.duration, from_inside
        )
        # Two paths that drift away side by side also keep their difference.
        is_steady = differences.rested | ~self._moves_outward(task, paths)
        has_settled = of_differences.returned & differences.finished & is_steady
        is_outside = has_settled & self._is_outside(task, paths)
        returned = has_settled & ~is_outside
        undecided = ~differences.finished & ~differences.escaped
        judged = replace(of_differences, paths=paths, returned=returned, undecided=undecided)
        tracking = None
        if returned.all():
            tracking = _tracking_error(task, paths.states, self._weights(paths))
        return TrackingReturns(
            **vars(judged),
            trial=self,
            cost_afterwards=self._cost_afterwards(task, marked),
            have_joined=bool(differences.rested.all()),
            n_outside=int(is_outside.sum()),
            tracking=tracking,
        )

    def _differences(self, task: ProblemTask, paths: Rollout, twins: Rollout) -> Rollout:
        """Each path less its twin, which is at rest if it stays near zero all through the watch."""
        states = torch.where(task.is_exogenous, 0.0, task.region.wrap(paths.states - twins.states))
        escaped = paths.escaped | twins.escaped
        finished = paths.finished & twins.finished
        is_near = task.region.scaled_distance(states[-_COMPARISONS:]).amax(0) < SETTLED
        rested = is_near & finished & ~escaped
        return replace(paths, states=states, escaped=escaped, finished=finished, rested=rested)

    def _moves_outward(self, task: ProblemTask, paths: Rollout) -> Tensor:
        """Which paths, (N,), take any state clearly further out in their last part than before."""
        sizes = (task.region.wrap(paths.states) / task.region.scale).abs()
        sizes = sizes[..., ~task.is_exogenous]
        is_late = (paths.times > self.duration * 2 / 3)[..., None]
        is_middle = (paths.times > self.duration / 3)[..., None] & ~is_late
        return ((sizes * is_late).amax(0) > (sizes * is_middle).amax(0) + SETTLED).any(-1)

    def _is_outside(self, task: ProblemTask, paths: Rollout) -> Tensor:
        """Which paths, (N,), are watched far outside the region, with no need to be there."""
        is_watched = paths.times >= self.settling
        distance = task.region.scaled_distance(paths.states) * is_watched
        linear_motion = task.region.wrap(paths.states) @ self.response.T
        needed = task.region.scaled_distance(linear_motion) * is_watched
        return distance.amax(0) > _OUTSIDE * needed.amax(0).clamp_min(1)

    def _weights(self, paths: Rollout) -> Tensor:
        """Those of the trapezoid rule over the watch, (T, N), to within a factor."""
        steps = paths.times.clamp_min(self.settling).diff(dim=0)
        no_step = torch.zeros_like(steps[:1])
        return torch.cat([no_step, steps]) + torch.cat([steps, no_step])

    def _cost_afterwards(self, task: ProblemTask, marked: Rollout) -> Tensor:
        """The cost, (N,), of repeating the watched motion for ever: a geometric series."""
        while_watched = marked.cost - marked.cost_so_far[-1 - _COMPARISONS]
        exponent = -task.discount * self.watched
        return while_watched * math.exp(exponent) / -math.expm1(exponent)


@dataclass(frozen=True, kw_only=True)
class TrackingReturns(Returns):
    """Rollouts that count as returned if they settle. Their distances are those from their twins.

    Attributes:
        trial: How they were run.
        cost_afterwards: (N,): an estimate of what each would cost after its end.
        have_joined: Whether all have come to their twins, so that longer ones would show no more.
        n_outside: How many settle, but far outside the region.
        tracking: The error of their steady motion, if all have one.
    """

    trial: TwinTrial
    cost_afterwards: Tensor
    have_joined: bool
    n_outside: int
    tracking: TrackingError | None

    @property
    def costs(self) -> Tensor:
        return self.paths.cost + self.cost_afterwards

    def words(self) -> str:
        return f"{int(self.returned.sum())} of {len(self.returned)} starts settled"

    def objection_to_rest(self) -> Objection:
        return Objection(
            f"the start changes where the state settles, by {self.rest_distance:.0%} of the region",
            "friction or a dead zone does that; lower problem.R",
        )


def _halves(both: Rollout) -> tuple[Rollout, Rollout]:
    n_paths = len(both.cost) // 2
    return both.select(slice(None, n_paths)), both.select(slice(n_paths, None))


def _response(task: ProblemTask, loop: LocalLoop) -> Tensor:
    """The matrix that keeps w, and puts z at its steady motion z = X w under the linearised loop.

    With dz/dt = F z + G w and dw/dt = S w, that is the solution of F X - X S = -G.
    """
    closed_loop = loop.model.A - loop.model.B @ loop.gain
    w = task.is_exogenous
    F = closed_loop[~w][:, ~w]
    G = closed_loop[~w][:, w]
    S = closed_loop[w][:, w]
    X = solve_sylvester(as_array(F), as_array(-S), as_array(-G))
    response = w.to(closed_loop).diag()
    response[(~w).outer(w)] = torch.as_tensor(X).to(closed_loop).flatten()
    return response
