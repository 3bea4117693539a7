"""Where the rollouts start, and what share of the region they leave out.

A success speaks for the whole region. So the starts lie on its edge and inside it. Two things can
keep a part of it from the test: a safety filter that cannot keep the limits from there, and a
budget that does not cover all starts. Either is reported as a `LeftOut`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.budget import OutOfPlantTime
from sirl_torch._base.randomness import stream
from sirl_torch.checks.returns import Returns
from sirl_torch.core.region import Region
from sirl_torch.problems.limits import limit_fraction
from sirl_torch.problems.task import ProblemTask

# The starts inside the region lie between these shares of the way to its edge.
_NEAREST_START = 0.1
_FURTHEST_START = 0.9
# So many random states measure the share of the region that a filter admits, to about 1 %.
_STATES_FOR_VOLUME = 4096

_OVER_REGION = "the region"


class Starts(NamedTuple):
    """The states from which rollouts start.

    Attributes:
        x: (N, n), as deviations.
        is_inside: (N,): which lie inside the region, and neither on its edge nor at a given state.
        words: What a verdict calls them.
    """

    x: Tensor
    is_inside: Tensor
    words: str

    @classmethod
    def given(cls, x: Tensor, words: str) -> "Starts":
        return cls(x, torch.zeros_like(x[:, 0]).bool(), words)

    @classmethod
    def over(cls, region: Region, edge: Tensor, n_inside: int) -> "Starts":
        """Those on the edge, and others at every distance from the set point.

        Uniformly random states would not do, since in many dimensions they all lie near the edge.
        """
        directions = region.edge(n_inside, stream(0, "inner rollouts"))
        shares = torch.linspace(_NEAREST_START, _FURTHEST_START, n_inside).to(edge)
        x = torch.cat([edge, shares[:, None] * directions])
        is_inside = torch.arange(len(x), device=x.device) >= len(edge)
        return cls(x, is_inside, _OVER_REGION)

    @property
    def are_over_region(self) -> bool:
        """Whether they stand for the whole region, and were not given."""
        return self.words == _OVER_REGION

    def with_some_at_zero(self, states: Tensor, share: float) -> "Starts":
        """These, and a share of them again with the `states`, a mask (n,), at the set point."""
        again = slice(None, None, round(1 / share))
        x = torch.cat([self.x, torch.where(states, 0.0, self.x[again])])
        # The further starts cost little, so they count as inside, which keeps them out of the mean.
        is_inside = torch.cat([self.is_inside, torch.ones_like(self.is_inside[again])])
        return Starts(x, is_inside, self.words)

    def some(self, size: int) -> "Starts":
        """So many of them. Those on the edge come first, as the harder test, in a random order."""
        order = torch.randperm(len(self.x), generator=stream(0, "rollouts")).to(self.x.device)
        edge_first = order[self.is_inside[order].int().argsort(stable=True)]
        chosen = edge_first[:size]
        return Starts(self.x[chosen], self.is_inside[chosen], self.words)


class LeftOut(NamedTuple):
    """The share of the region or of the starts for which a loop is not shown to be stable."""

    share: float
    reason: str
    advice: str


def beyond_the_budget(n_tried: int, n_starts: int) -> LeftOut:
    """The starts for which there was no plant time."""
    share = 1 - n_tried / n_starts
    reason = f"{_percent(share)} of the starts are left out, for lack of plant time"
    return LeftOut(share, reason, "raise verdict_duration")


def beyond_the_filter(
    task: ProblemTask, starts: Starts, returns_from: Callable[[Tensor], Returns]
) -> LeftOut | None:
    """The starts that the safety filter does not admit, unless the loop copes with them too.

    The filter's bound is cautious, so they are run as they are. If each returns within the limits,
    nothing is left out.
    """
    refused = starts.x[_is_refused(task, starts.x)]
    if task.state_limits is None or len(refused) == 0:
        return None
    try:
        returns = returns_from(refused)
    except OutOfPlantTime:
        outcome = "there was no plant time to try it"
    else:
        reach = limit_fraction(returns.paths.states, task.state_limits).amax((0, 2))
        n_failed = int((~returns.returned | (reach > 1)).sum())
        if n_failed == 0:
            return None
        outcome = f"{n_failed} of {len(refused)} rollouts from there are lost or pass a limit"

    x = starts.x
    if starts.are_over_region:
        x = task.region.sample(_STATES_FOR_VOLUME, stream(0, "volume"))
    # The rollouts have shown that some of it is refused, even if no random state lies there.
    share = max(float(_is_refused(task, x).double().mean()), 1 / len(x))
    reason = (
        f"{_percent(share)} of {starts.words} is left out: the safety filter cannot promise the "
        f"state limits from there, and {outcome}"
    )
    return LeftOut(share, reason, "shrink problem.region, or widen the input or state limits")


def _is_refused(task: ProblemTask, x: Tensor) -> Tensor:
    """Which of the states, (N,), lie outside the set that the safety filter admits."""
    return (task.admissible(x) != x).any(-1)


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "under 1%"
