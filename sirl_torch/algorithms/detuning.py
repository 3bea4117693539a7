"""The search for a gain that the inputs' rate limits can follow.

A rate limit lags like a delay that grows with the signal, so a high gain may oscillate or escape.
A larger R gives a lower gain, which asks for slower changes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from sirl_torch._base.errors import TrialFailed
from sirl_torch._base.progress import immediate_interrupt
from sirl_torch.checks.stability import check_stability
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.result import Result

# These are the factors on R. The closed-loop cost is flat within a factor of 3.
_FACTORS = [3.0**k for k in range(11)]
# Each try may spend this share of the plant time that is left, so some remains for the last fit.
_SHARE_FOR_A_TRY = 0.25


class _Score(NamedTuple):
    """Less is better, and the first field counts first."""

    lost_share: float
    cost: float


@immediate_interrupt()
def detuned(task: ProblemTask, fit: Callable[[ProblemTask], Result]) -> tuple[ProblemTask, str]:
    """The task whose solution costs least under the limits, by the true cost; and a note."""
    best_factor = 1.0
    best_score = _Score(1.0, math.inf)
    for factor in _FACTORS:
        for_this_try = task.spending(_SHARE_FOR_A_TRY)
        try:
            result = fit(for_this_try.with_input_weight_scaled(factor))
        except TrialFailed:
            break
        score = _score(result, for_this_try)
        if score < best_score:
            best_factor = factor
            best_score = score
        elif best_score.lost_share == 0:
            # All starts return, and the cost has begun to rise.
            break
    note = f"For the rate limits, the networks solve the problem with {best_factor:g} times R."
    return task.with_input_weight_scaled(best_factor), note


def _score(result: Result, task: ProblemTask) -> _Score:
    lost_share = 1 - result.evidence.get("returning", 0.0)
    if not result.ok:
        return _Score(lost_share, math.inf)
    # Integral action serves another aim than this cost, so the gain is scored without it.
    _, actor = result.networks
    returns = check_stability(task, task.controller(actor)).returns
    return _Score(lost_share, math.inf if returns is None else returns.cost)
