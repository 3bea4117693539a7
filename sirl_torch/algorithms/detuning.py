"""The search for a gain that the inputs' rate limits can follow.

A rate limit lags like a delay that grows with the signal, so a high gain may oscillate or escape.
Dearer inputs give a lower gain, which asks for slower changes.
"""

import math
from collections.abc import Callable

from sirl_torch._base.errors import TrialFailed
from sirl_torch.checks.stability import check_stability
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.result import Result

_FACTORS = [3.0**k for k in range(11)]  # on R; the closed-loop cost is flat within a factor of 3
_EACH_TRY = 0.25  # of the plant time that is left, so that some remains for the last fit


def detuned(task: ProblemTask, solved: Callable[[ProblemTask], Result]) -> tuple[ProblemTask, str]:
    """The task whose solution costs least under the limits, by the true cost; and a note."""
    best, least = 1.0, (1.0, math.inf)
    for factor in _FACTORS:
        own = task.spending(_EACH_TRY)
        try:
            result = solved(own.with_input_weight_scaled(factor))
        except TrialFailed:
            break
        # Integral action serves another aim than this cost, so the gain is scored without it.
        feedback = own.controller(result.networks[1])
        returns = check_stability(own, feedback).returns if result.ok else None
        score = 1 - result.evidence.get("returning", 0.0), returns.cost if returns else math.inf
        if score < least:
            best, least = factor, score
        elif not least[0]:
            break
    note = f"For the rate limits, the networks solve the problem with {best:g} times R."
    return task.with_input_weight_scaled(best), note
