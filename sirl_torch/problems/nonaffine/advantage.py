"""The kind of problem whose advantage has no formula."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch import Tensor

from sirl_torch.core.equation import Advantage, QuadraticAdvantage
from sirl_torch.core.windows import Windows
from sirl_torch.problems.kind import Kind, RunningCost

if TYPE_CHECKING:
    from sirl_torch.problems.task import ProblemTask


class NonAffine(Kind):
    """A plant that is not affine in the input, or a cost that is not quadratic in it."""

    advantage_is_measured = True

    def cost_and_advantage(self, task: ProblemTask) -> tuple[RunningCost, Advantage]:
        return task.cost, MeasuredAdvantage(task.cost, task.constrain)


class MeasuredAdvantage(QuadraticAdvantage):
    """The paper's advantage, times a factor that trials on the plant have measured for each window.

    The Hamiltonian is then no parabola in u, and its curvature differs from place to place. Windows
    that carry no measurement get the paper's advantage, which holds near the set point.
    """

    def __call__(self, windows: Windows, actor_output: Tensor) -> Tensor:
        quadratic = super().__call__(windows, actor_output)
        if windows.input_curvature is None:
            return quadratic
        return windows.input_curvature[..., None] * quadratic
