"""A controller's cost beside that of the linear one, which is what a user would otherwise take.

The linear controller is the LQR of the plant's linearisation at the set point, behind the same
limits and stages. The comparison is reported, and decides no verdict.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.budget import Budget, OutOfPlantTime
from sirl_torch.checks.returns import SETTLED, Returns, returns_of
from sirl_torch.checks.stability import Stability
from sirl_torch.checks.tracking import TrackingReturns
from sirl_torch.control.controller import Controller
from sirl_torch.control.linear.design import state_feedback
from sirl_torch.control.linear.model import LinearModel
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.rollout import roll_out

# The linear controller runs from at most this many of the verdict's starts, to spare plant time.
_MOST_STARTS = 24


class AgainstLinear(NamedTuple):
    """How the linear controller did from starts from which the one under test returned.

    Attributes:
        n_starts: How many there were.
        n_lost: From how many the linear controller did not return.
        cost_ratio: Over the others, the tested controller's cost over the linear one's, as a
            geometric mean. It is NaN if there are none.
    """

    n_starts: int
    n_lost: int
    cost_ratio: float

    def words(self) -> str:
        """A clause for a verdict's reason."""
        if self.n_lost == self.n_starts:
            return f"the linear controller loses all {self.n_starts} starts that it was given"
        cost = f"it costs {self.cost_ratio:#.3g} times as much as the linear controller"
        if self.n_lost == 0:
            return cost
        return f"{cost} where that returns, and that one loses {self.n_lost} of {self.n_starts}"

    def measures(self) -> dict[str, float]:
        """Its entries of `Result.evidence`."""
        returning = 1 - self.n_lost / self.n_starts
        return {"cost_over_linear": self.cost_ratio, "linear_returning": returning}


@torch.no_grad()
def against_linear(stability: Stability, budget: Budget) -> AgainstLinear | None:
    """The comparison on the plant of a test of stability, whose rollouts spend from `budget`.

    It is None for a game, and where there is no LQR or no time to run it.
    """
    ours = stability.returns
    if ours is None or stability.local is None or stability.task is None:
        return None
    task = stability.task.changed(budget=budget)
    if task.is_game:
        return None
    linear = _linear_controller(task, stability.local.model)
    chosen = (ours.returned & ~ours.from_inside).nonzero()[:_MOST_STARTS, 0]
    if linear is None or len(chosen) == 0:
        return None

    try:
        theirs = _repeated(ours, task, linear, ours.paths.states[0, chosen])
    except OutOfPlantTime:
        return None
    if theirs.paths.duration < ours.paths.duration and theirs.undecided.any():
        return None

    ratios = ours.costs[chosen] / theirs.costs
    ratios = ratios[theirs.returned & (theirs.costs > 0)]
    cost_ratio = float(ratios.log().mean().exp()) if len(ratios) else math.nan
    return AgainstLinear(len(chosen), int((~theirs.returned).sum()), cost_ratio)


def _repeated(ours: Returns, task: ProblemTask, linear: Controller, starts: Tensor) -> Returns:
    """The same rollouts under the linear controller."""
    if isinstance(ours, TrackingReturns):
        return ours.trial.run(task, linear, starts)
    duration = ours.paths.duration
    paths = roll_out(task, linear, starts, duration, rest=SETTLED, discount=task.discount)
    return returns_of(task, paths, time_constant=0.0, full_duration=duration)


def _linear_controller(task: ProblemTask, model: LinearModel) -> Controller | None:
    """The LQR of the model as a controller of the task, or None if there is none."""
    weights = task.lq_weights
    try:
        if task.period is not None:
            design = state_feedback(model.held(task.period), weights, task.period)
            gain = torch.as_tensor(design.K).to(model.A)
        elif (solution := model.lqr(weights)) is not None:
            _, gain = solution
        else:
            return None
    except ValueError:
        return None
    return task.controller(lambda x: -x @ gain.T)
