"""Which checks each kind of problem brings. This is the verdict's only branch on the kind."""

from typing import NamedTuple

from torch import Tensor, nn

from sirl_torch._base.errors import InputError
from sirl_torch.checks.optimality import Optimality, OptimalityTest
from sirl_torch.checks.policy_error import CorrectionTest
from sirl_torch.checks.stability import StabilityCheck
from sirl_torch.problems.games.checks import AttenuationCheck, BestReplyTest
from sirl_torch.problems.games.kinds import NashGame, ZeroSumGame
from sirl_torch.problems.kind import Kind
from sirl_torch.problems.nonaffine.advantage import NonAffine
from sirl_torch.problems.nonaffine.checks import InputSearchTest
from sirl_torch.problems.sampled.checks import HeldInputTest
from sirl_torch.problems.task import ProblemTask


class _Row(NamedTuple):
    """A kind's tests: of optimality in continuous time and with a period, and of the loop."""

    continuous: type[OptimalityTest]
    with_period: type[OptimalityTest]
    loop: type[StabilityCheck]


_CHECKS_OF_KIND: dict[type[Kind], _Row] = {
    Kind: _Row(CorrectionTest, HeldInputTest, StabilityCheck),
    ZeroSumGame: _Row(CorrectionTest, HeldInputTest, AttenuationCheck),
    NashGame: _Row(BestReplyTest, BestReplyTest, StabilityCheck),
    NonAffine: _Row(InputSearchTest, InputSearchTest, StabilityCheck),
}


def loop_check_for(task: ProblemTask) -> StabilityCheck:
    """The verdict's check of the closed loop: its stability, and whatever else the kind asks."""
    return _CHECKS_OF_KIND[type(task.kind)].loop()


def _optimality_test_for(task: ProblemTask) -> type[OptimalityTest]:
    # The other tests rest on the paper's advantage, which a user's own replaces.
    if task.advantage is not None:
        return InputSearchTest
    row = _CHECKS_OF_KIND[type(task.kind)]
    return row.continuous if task.period is None else row.with_period


class OptimalityCheck(OptimalityTest):
    """The verdict's test of optimality on a plant, by short trials from states all over the region.

    It measures the Bellman residual, and estimates the policy's error in the way that suits the
    kind of problem. Give one with other numbers in `checks=[...]`, as a further test. A failure
    makes the run `suboptimal`.

    Args:
        n_points: The fewest random states to start trials from. A grid of about half as many is
            added.
        correction_weights: The most weights of the polynomials that are added to the networks, to
            estimate their error. Many more than the default cost more than a fit does.
        criteria: Their `policy_error`, `residual` and `negativity` are this check's thresholds.
            None stands for `Criteria()`, whatever the run's are.

    Examples:
        >>> strict = sirl.OptimalityCheck(n_points=1000, criteria=sirl.Criteria(policy_error=1e-6))
        >>> checked = sirl.fit(problem, checks=[strict])
        >>> checked.verdict, checked.evidence["OptimalityCheck.estimated_policy_error"] < 1e-6
        ('converged', True)
    """

    def measure(
        self, task: ProblemTask, critic: nn.Module, actor: nn.Module, x: Tensor | None = None
    ) -> Optimality:
        test = self._with_same_numbers(_optimality_test_for(task))
        try:
            return test.measure(task, critic, actor, x)
        except InputError:
            # The policy is too wild for a whole window, or the budget has no time for one.
            return Optimality.unknown()
