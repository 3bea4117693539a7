"""Which checks each kind of problem brings. This is the verdict's only branch on the kind."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor, nn

from sirl_torch._base.errors import InputError
from sirl_torch.checks.optimality import Optimality, OptimalityTest, policy_size
from sirl_torch.checks.policy_error import CorrectionTest
from sirl_torch.checks.stability import StabilityCheck
from sirl_torch.core.region import Region
from sirl_torch.problems.games.checks import AttenuationCheck, BestReplyTest
from sirl_torch.problems.games.kinds import NashGame, ZeroSumGame
from sirl_torch.problems.kind import Kind
from sirl_torch.problems.nonaffine.advantage import NonAffine
from sirl_torch.problems.nonaffine.checks import InputSearchTest
from sirl_torch.problems.sampled.checks import HeldInputTest
from sirl_torch.problems.task import ProblemTask

# The policy is tested again in the region shrunk by each of these factors.
_INNER_PARTS = (0.2, 0.04)
# That is skipped if the largest error anywhere is below this share of the policy in the part. It is
# far below any threshold, since the test of the whole region underestimates errors that are local.
_NEGLIGIBLE_ERROR = 2e-4
# It is also skipped once the error is this large, since no closer look can then help.
_PLAINLY_WRONG = 0.5
# The whole region may take this share of the test's plant time, and each part this of what is left.
_SHARE_FOR_WHOLE_REGION = 0.7
_SHARE_FOR_A_PART = 0.5
# The policy's size in a part is its largest input at about this many states.
_STATES_FOR_SIZE = 64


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
    kind of problem. Near the set point, that error is relative to the policy there.
    Give one with other numbers in `checks=[...]`, as a further test. A failure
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
            if x is not None:
                return test.measure(task, critic, actor, x)
            return _over_region_and_near(test, task, critic, actor)
        except InputError:
            # The policy is too wild for a whole window, or the budget has no time for one.
            return Optimality.unknown()


def _over_region_and_near(
    test: OptimalityTest, task: ProblemTask, critic: nn.Module, actor: nn.Module
) -> Optimality:
    """The test over the region, with the worst policy error of that and of its inner parts.

    Where the cost grows steeply, an error that is small beside the largest input may be as large
    as the policy near the set point, which is where a loop spends its time.
    """
    over_region = test.measure(task.spending(_SHARE_FOR_WHOLE_REGION), critic, actor)
    error = over_region.policy_error
    largest_change = error * _policy_size_over(task.region, task, actor)
    for factor in _INNER_PARTS:
        part = Region(factor * task.region.bounds).to(task.dtype_and_device)
        could_matter = largest_change > _NEGLIGIBLE_ERROR * _policy_size_over(part, task, actor)
        if not could_matter or not error < _PLAINLY_WRONG:
            continue
        near = test.measure(task.over(part).spending(_SHARE_FOR_A_PART), critic, actor)
        # A critic that misses the cost by some share misleads its greedy input by about as much.
        error = max(error, near.policy_error, near.residual)
    return replace(over_region, policy_error=error)


def _policy_size_over(region: Region, task: ProblemTask, actor: nn.Module) -> float:
    return policy_size(task, actor, region.points(_STATES_FOR_SIZE))
